"""Pictures of the imagery for the page: tiles of a pyramid, in any three bands and stretch."""

import io
import threading
from typing import Any

import numpy as np
from cachetools import LRUCache
from numpy.typing import NDArray
from PIL import Image

from datasets_ingest.errors import GeosemiError
from datasets_ingest.rasters.gdal import RasterReader, gdal_env
from datasets_ingest.schema.geometry import Box
from geosemi.labelling.imagery import WINDOW, Imagery, Pixels, Readers

_CACHE_BYTES = 128 << 20
_CHUNK = 4096
_LARGEST_TILE = 2048  # pixels of a scene, so that no tile holds up the others for long


def as_png(planes: NDArray[np.uint8]) -> bytes:
    """Encode (H, W, channels), quickly."""
    Image.fromarray(planes).save(png := io.BytesIO(), "png", compress_level=1)
    return png.getvalue()


def read_reduced(read: Any, whole: Box, own: Box, box: Box, step: int) -> Pixels:
    """Take every `step`th pixel of a `box` of `whole`, from a reader of the size `own`."""
    rows, columns = (
        np.minimum((np.arange(*span, step) + step / 2) * theirs // ours, theirs - 1).astype(int)
        for span, ours, theirs in zip(box.window, whole[2:], own[2:], strict=True)
    )
    pixels, valid = None, np.zeros((len(rows), len(columns)), bool)
    for chunk in Box(rows[0], columns[0], rows[-1] + 1, columns[-1] + 1).cut(WINDOW, _CHUNK):
        down = np.flatnonzero((chunk.top <= rows) & (rows < chunk.bottom))[:, None]
        across = np.flatnonzero((chunk.left <= columns) & (columns < chunk.right))
        found, present = read(chunk)
        taken = rows[down] - chunk.top, columns[across] - chunk.left
        pixels = np.zeros((len(found), *valid.shape), found.dtype) if pixels is None else pixels
        pixels[:, down, across], valid[down, across] = found[:, *taken], present[taken]
    assert pixels is not None
    return pixels, valid


class Pictures:
    def __init__(self, imagery: Imagery, readers: Readers, as_learnt: Readers) -> None:
        self._as_learnt = as_learnt
        self._imagery, self._readers, self._lock = imagery, readers, threading.Lock()
        self._tiles = LRUCache[object, Pixels](_CACHE_BYTES, lambda tile: 2 * tile[0].nbytes)
        # All dates of a variable share one stretch, or the seasons would not show.
        dated = imagery.bands.profiles if imagery.bands.series else []
        self._stretched_with = {band: each.positions for each in dated for band in each.positions}

    def tile_box(self, scene: int, level: int, row: int, column: int) -> Box:
        side, scenes = min(WINDOW << level, _LARGEST_TILE), self._imagery.scenes
        whole = scenes[scene].grid.box if scene < len(scenes) else Box(0, 0, 0, 0)
        if not (box := Box.square(row * side, column * side, side).clip(whole)).pixels:
            raise GeosemiError("There is no such tile. Reload the page.")
        return box

    def values(self, scene: int, row: int, column: int) -> list[float] | None:
        """Read a pixel as a model sees it, with its gaps filled."""
        box, scenes = Box.square(row, column, 1), self._imagery.scenes
        if scene >= len(scenes) or not box.clip(scenes[scene].grid.box).pixels:
            raise GeosemiError("There is no such pixel. Reload the page.")
        with self._as_learnt.opened(scene) as image:
            pixels, valid = image.read(box)
        return pixels.ravel().tolist() if valid.all() else None

    def of_map(self, uri: str, scene: int, box: Box, level: int) -> bytes:
        with gdal_env(), (image := RasterReader(uri, 1 << level)).dataset as dataset:
            whole = self._imagery.scenes[scene].grid.box
            values, _ = read_reduced(image.read, whole, image.box, box, 1 << level)
            colours = np.array([*dataset.colormap(1).values()], np.uint8)
        return as_png(colours[values[0]])

    def picture(
        self, scene: int, box: Box, level: int, bands: tuple[int, ...], clip: float
    ) -> bytes:
        """`clip` is the per cent of the pixels that are black, and white. None are with 0."""
        imagery, step = self._imagery, 1 << level
        if max(bands) >= len(imagery.band_names):
            raise GeosemiError("There is no such band. Reload the page.")
        with self._lock:
            found = self._tiles.get(key := (scene, box, level, bands))
        if not found:
            with self._readers.opened(scene, step, bands) as image:
                found = read_reduced(
                    image.read, imagery.scenes[scene].grid.box, image.box, box, step
                )
            with self._lock:
                self._tiles[key] = found
        alike = [imagery.sample[self._stretched_with.get(band, band)].ravel() for band in bands]
        low, high = np.transpose([np.percentile(each, [clip, 100 - clip]) for each in alike])[
            ..., None, None
        ]
        if not clip and imagery.dtype == "uint8":
            low, high = 0, 255
        levels = (np.where(found[1], found[0], 0).astype(np.float32) - low) * (
            255 / np.maximum(high - low, 1e-12)
        )
        return as_png(np.dstack([*levels.clip(0, 255).round(), 255 * found[1]]).astype(np.uint8))
