"""Computes the windows' features one at a time, and keeps a bounded amount of them in memory."""

import threading
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from cachetools import LRUCache
from torch import Tensor

from datasets_ingest.schema.geometry import Box
from geosemi.inference.pretrained_weights import download_weights, read_weights
from geosemi.labelling.imagery import WINDOW, Imagery, Readers, Window
from geosemi.methods.segmentation.quick import features as quick
from geosemi.methods.segmentation.quick.features import Encoder, Projection, Rows
from geosemi.nets.hub_encoders import DEFAULT_ENCODER
from geosemi.nets.probe import Probe, frozen_encoder

CANDIDATES = 3000
FIRST_WINDOWS = 12  # of the pool, to which the projection is fitted
_TEXTURE_BYTES, _CELL_BYTES = 192 << 20, 96 << 20
_OVERVIEW_STRIDE = 8


class Spot(NamedTuple):
    """Some pixels of one window."""

    window: Window
    places: tuple[tuple[int, int], ...]  # rows and columns in the window


class Plane(NamedTuple):
    textures: Tensor  # (H, W, F)
    valid: Tensor

    def take(self, *where: Any) -> "Plane":
        return Plane(self.textures[where].clone(), self.valid[where].clone())


def draw_pool(
    imagery: Imagery, seed: int, candidates: int = CANDIDATES, most_windows: int = 256
) -> list[Spot]:
    """Draw random windows, and random pixels of each."""
    boxes, random = np.array([s.grid.box for s in imagery.scenes]), np.random.default_rng(seed)
    sizes = boxes[:, 2:].prod(axis=1)
    scenes = random.choice(len(sizes), 16 * most_windows, p=sizes / sizes.sum())
    pixels = np.column_stack([scenes, random.integers(boxes[scenes, 2:])]).tolist()
    windows = [*dict.fromkeys(imagery.window_at(*pixel) for pixel in pixels)][:most_windows]
    share, pool = candidates / sum(window.box.pixels for window in windows), []
    for window in windows:
        chosen = random.permutation(window.box.pixels)[: max(1, round(share * window.box.pixels))]
        pool.append(Spot(window, tuple(divmod(n, window.box.width) for n in chosen.tolist())))
    return pool


def load_probe(imagery: Imagery, file: str | None) -> Probe:
    from geosemi.nets import pretrained

    name, fix = DEFAULT_ENCODER, ", or do without: --no-pretrained"
    weights = read_weights(file) if file else download_weights(name, fix)
    bands = pretrained.bands_for_probe(name, weights, imagery.bands)
    build, seen = partial(frozen_encoder, name), imagery.bands.select(bands)
    network = pretrained.load_encoder(name, build, seen, weights, file or "the hub's file")
    return quick.probe_of(name, network, bands)


class Features:
    """One thread may add textures, and another cells, while others take what is there."""

    def __init__(self, imagery: Imagery, readers: Readers) -> None:
        self._imagery, self._readers, self._lock = imagery, readers, threading.RLock()
        one = quick.textures_of(imagery.bands, torch.zeros(1, len(imagery.band_names), 1, 1))
        self.columns = one.numel()
        room = max(_TEXTURE_BYTES, 8 * WINDOW**2 * self.columns)
        self._planes = LRUCache[tuple[Window, int], Plane](
            room, lambda plane: plane.textures.nbytes + 1000
        )
        self._cells = LRUCache[Window, Tensor](_CELL_BYTES, lambda cells: cells.nbytes + 1000)
        self._spots, self._spot_cells = dict[Spot, Plane](), dict[Spot, Tensor]()
        self.steadiness = dict[Spot, list[float]]()
        self._unprojected = dict[Window, Tensor]()
        self.projection: Projection | None = None

    def _read(self, window: Window) -> tuple[Tensor, Tensor]:
        with self._readers.opened(window.scene) as image:
            pixels, valid = image.read(window.box)
        return quick.as_image(self._imagery.bands, pixels, valid), torch.from_numpy(valid)

    def add_textures(self, window: Window) -> None:
        image, valid = self._read(window)
        plane = Plane(quick.textures_of(self._imagery.bands, image), valid)
        with self._lock:
            self._planes[window, 1] = plane
            self.plane(window, _OVERVIEW_STRIDE)  # it outlasts the whole plane

    def add_cells(self, window: Window, encoder: Encoder) -> None:
        assert self.projection
        image, valid = self._read(window)
        blank = self.projection.mean[None, None]
        cells = self.projection(encoder(image) if valid.any() else blank)
        with self._lock:
            self._cells[window] = cells

    def learn_projection(self, windows: Sequence[Window], encoder: Encoder) -> None:
        """Encode one more of the windows, and fit the projection if that makes enough."""
        seen = self._unprojected
        image, valid = self._read(window := windows[len(seen)])
        is_needless = not valid.any() and len(seen) + 1 < len(windows)
        seen[window] = torch.empty(0) if is_needless else encoder(image)
        found = {each: features for each, features in seen.items() if len(features)}
        if len(found) == FIRST_WINDOWS or len(seen) == len(windows):
            projection = Projection.of(torch.cat([each.flatten(0, 1) for each in found.values()]))
            with self._lock:
                self._cells.update({each: projection(raw) for each, raw in found.items()})
            self.projection = projection
            seen.clear()

    def _taken(self, window: Window, stride: int, finer: int = 1) -> tuple[slice, ...]:
        """Find the pixels that lie on every `stride`th row and column of the canvas."""
        starts = self._imagery.on_canvas(*window)[:2]
        return tuple(slice(-start % stride // finer, None, stride // finer) for start in starts)

    def plane(self, window: Window, stride: int) -> Plane | None:
        """`stride` is a power of 2."""
        with self._lock:
            for finer in (stride >> shift for shift in range(stride.bit_length())):
                if plane := self._planes.get((window, finer)):
                    if finer < stride:
                        plane = plane.take(*self._taken(window, stride, finer))
                        self._planes[window, stride] = plane
                    return plane
        return None

    def places(self, window: Window, stride: int) -> Tensor:
        """List the rows and columns (H, W, 2) of a `plane`."""
        sides, taken = (window.box.height, window.box.width), self._taken(window, stride)
        axes = (torch.arange(side)[some] for side, some in zip(sides, taken, strict=True))
        return torch.stack(torch.meshgrid(*axes, indexing="ij"), dim=-1)

    def cells(self, window: Window) -> Tensor | None:
        with self._lock:
            return self._cells.get(window)

    def textures_at(self, spot: Spot) -> Plane | None:
        with self._lock:
            if spot not in self._spots and (plane := self._planes.get((spot.window, 1))):
                self._spots[spot] = plane.take(*torch.tensor(spot.places).T)
            return self._spots.get(spot)

    def cells_at(self, spot: Spot) -> Tensor | None:
        with self._lock:
            if spot not in self._spot_cells and (cells := self.cells(spot.window)) is not None:
                at = cells, size_of(spot.window.box), torch.tensor(spot.places)
                self._spot_cells[spot] = quick.interpolated(*at).half()
                self.steadiness[spot] = quick.steadiness(*at).tolist()
            return self._spot_cells.get(spot)

    def gather(self, spots: Sequence[Spot], with_cells: bool) -> tuple[Rows, Tensor] | None:
        """Return the valid pixels that are ready, and each one's spot and position in it."""
        parts, valid, origins = [], [], list[tuple[int, int]]()
        for number, spot in enumerate(spots):
            if plane := self.textures_at(spot):
                cells = self.cells_at(spot) if with_cells else plane.textures[:, :0]
                if cells is not None:
                    parts.append(Rows(plane.textures, cells))
                    valid.append(plane.valid)
                    origins += ((number, n) for n in range(len(cells)))
        if not parts or not (kept := torch.cat(valid)).any():
            return None
        return Rows.joined(parts).take(kept), torch.tensor(origins)[kept]

    def keep_only(self, spots: Collection[Spot]) -> None:
        with self._lock:
            for kept in (self._spots, self._spot_cells, self.steadiness):
                for spot in kept.keys() - spots:
                    del kept[spot]


def size_of(box: Box) -> tuple[int, int]:
    return box.height, box.width
