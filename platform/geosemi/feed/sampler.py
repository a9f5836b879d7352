"""Where each sample comes from: a pure function of (seed, step, slot in the global batch)."""

import hashlib
import struct
from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import islice
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, PositiveInt

from datasets_ingest.errors import GeosemiError
from datasets_ingest.schema.geometry import Box, Cells, cell_pixels, intersecting
from datasets_ingest.schema.manifest import Area, Manifest
from geosemi.settings import BandList, Seed, Settings

_FULLY_LABELLED = 0.9  # the rest is gaps and borders, and no unlabelled ground


class SamplingConfig(Settings):
    HELP_GROUP = "Sampling"

    seed: Seed = 0
    """Seed of the initial weights and of the samples."""
    batch_size: PositiveInt = 8
    """Labelled samples per step, over all workers. Semi-supervised methods add unlabelled ones."""
    augment: bool = True
    """Augment samples with the eight flips and 90-degree rotations."""


class FeedConfig(SamplingConfig):
    HELP_GROUP = "Sampling"

    window: Annotated[int, Field(ge=32)] = 512
    """Size of a training window, in pixels."""
    oracle: bool = False
    """Also train on the masks of the unlabelled split, as an upper bound for the other methods."""
    bands: BandList | None = None
    """The bands to use: names or numbers such as B08,B04,B03, or rgb. Default: all."""
    folds: Annotated[int, Field(ge=2, le=20)] | None = None
    """Spatial cross-validation: train on all labels, and score by this many further runs that each
    hold a part of them out."""

    def check(self) -> None:
        if self.folds and self.oracle:
            raise GeosemiError("Give --folds or --oracle, not both.")


class Sample(NamedTuple):
    area: Area
    box: Box  # inside the area, so smaller than the window where the area is
    labelled: bool
    d4: int  # one of the eight flips and rotations


def hashed_uniforms(*key: object) -> list[float]:
    """Return five numbers in [0, 1).

    A hash, unlike a library's generator, never changes its output.
    """
    words = struct.unpack("<5Q", hashlib.blake2b(repr(key).encode(), digest_size=40).digest())
    return [(word >> 11) / 2**53 for word in words]


def worker_slots(batch_size: int, rank: int, workers: int) -> range:
    return range(rank * batch_size // workers, (rank + 1) * batch_size // workers)


def _choose(running_total: NDArray[np.int64], uniform: float) -> int:
    return int(np.searchsorted(running_total, uniform * running_total[-1], side="right"))


class _AreaSampler:
    """Draws windows around random points of labelled, or of valid, ground."""

    def __init__(self, manifest: Manifest, areas: Sequence[Area], labelled: bool) -> None:
        self._manifest, self._areas, self._labelled = manifest, areas, labelled
        self._running_total = np.cumsum([self._weight(area) for area in areas])
        self._cells = lru_cache(256)(self._find_cells)
        self._anchors = lru_cache(256)(manifest.anchors)

    def _weight(self, area: Area) -> int:
        return area.labelled_pixels if self._labelled else _valid_pixels(self._manifest, area)

    def _find_cells(self, area: Area) -> tuple[Cells, NDArray[np.int64]]:
        tile, legend = self._manifest.tiles[area.tile], self._manifest.legend
        cells = (
            tile.labelled_cells(area.box, legend) if self._labelled else tile.valid_cells(area.box)
        )
        return cells, np.cumsum(cell_pixels(cells))

    def draw(self, config: FeedConfig, step: int, slot: int) -> Sample:
        by_area, by_cell, down, across, d4 = hashed_uniforms(config.seed, step, slot)
        area = self._areas[_choose(self._running_total, by_area)]
        if self._labelled and len(anchors := self._anchors(area)):
            # Anywhere in the window, or the network would learn from its centre alone.
            shifts = (np.array([down, across]) * config.window).astype(int) - (
                config.window - 1
            ) // 2
            row, column = (anchors[int(by_cell * len(anchors))] + shifts).tolist()
        else:
            cells, running_total = self._cells(area)
            cell = Box(*cells[_choose(running_total, by_cell)].tolist())
            row, column = cell.top + int(down * cell.height), cell.left + int(across * cell.width)
        box = area.box.square_around(row, column, config.window)
        return Sample(area, box, self._labelled, int(8 * d4) if config.augment else 0)


def labelled_areas(manifest: Manifest, config: FeedConfig) -> list[Area]:
    return manifest.scorable("labeled") + (manifest.scorable("unlabeled") if config.oracle else [])


def unlabelled_areas(manifest: Manifest) -> list[Area]:
    """List the unlabelled split, and the training areas that are only partly labelled."""
    partly = [
        area
        for area in manifest.split("labeled")
        if area.labelled_pixels < _FULLY_LABELLED * _valid_pixels(manifest, area)
    ]
    return manifest.split("unlabeled") + partly


def _valid_pixels(manifest: Manifest, area: Area) -> int:
    return min(area.box.pixels, manifest.tiles[area.tile].valid_pixels)


class Sampler:
    """Draws a step's windows. Slots 0..B-1 are labelled, and any B..2B-1 unlabelled."""

    def __init__(self, manifest: Manifest, config: FeedConfig, unlabelled: bool) -> None:
        self._config = config
        labelled = labelled_areas(manifest, config)
        self._samplers = [_AreaSampler(manifest, labelled, True)]
        if unlabelled:
            self._samplers.append(
                _AreaSampler(manifest, unlabelled_areas(manifest) or labelled, False)
            )

    def draw(self, step: int, rank: int = 0, workers: int = 1) -> list[Sample]:
        size = self._config.batch_size
        return [
            sampler.draw(self._config, step, half * size + slot)
            for half, sampler in enumerate(self._samplers)
            for slot in worker_slots(size, rank, workers)
        ]


def validation_samples(manifest: Manifest, window: int, megapixels: float) -> list[Sample]:
    """Choose fixed windows that do not overlap: all that hold labels, or a random part within a
    budget.
    """

    labelled = cache(manifest.labelled_boxes)

    grid = [
        (area, box) for area in manifest.scorable("val") for box in area.box.cut(window, window)
    ]
    shuffled = (grid[i] for i in np.random.RandomState(0).permutation(len(grid)))
    chosen = islice(
        (pair for pair in shuffled if intersecting(labelled(pair[0]), pair[1]).any()),
        max(1, int(megapixels * 1e6 / window**2)),
    )
    return [Sample(area, box, True, 0) for area, box in chosen]
