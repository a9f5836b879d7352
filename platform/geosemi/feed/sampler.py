"""Where each sample comes from: a pure function of (seed, step, slot in the global batch)."""

from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import islice
from typing import Annotated, Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, PositiveInt

from datasets_ingest.errors import GeosemiError
from datasets_ingest.schema.geometry import Box, Cells, cell_pixels, intersecting
from datasets_ingest.schema.legend import NODATA
from datasets_ingest.schema.manifest import Area, Manifest
from geosemi.samples import hashed_uniforms, worker_slots
from geosemi.settings import CommaList, Fraction, OverlapConfig, Seed, Settings, Uri

_MOST_BATCH_PIXELS = 1 << 30
_FULLY_LABELLED = 0.9  # the rest is gaps and borders, and no unlabelled ground


class SamplingConfig(Settings):
    HELP_GROUP = "Sampling"

    seed: Seed = 0
    """Seed of the initial weights and of the samples."""
    batch_size: Annotated[int, Field(gt=0, le=65_536)] = 8
    """Labelled samples per step, over all workers. Semi-supervised methods add unlabelled ones."""
    augment: bool = True
    """Augment samples with the eight flips and 90-degree rotations."""


class FeedConfig(OverlapConfig, SamplingConfig):
    HELP_GROUP = "Sampling"

    window: Annotated[int, Field(ge=32, le=8192)] = 512
    """Size of a training window, in pixels."""
    class_sampling: Fraction = 0
    """Exponent p of class-aware sampling: a window is drawn around a class with a probability of
    frequency^(1-p). 0 follows the labels; 1 draws all classes equally often."""
    weak_labels: Uri | None = None
    """An existing map such as WorldCover, on any grid, or a folder of its tiles. It is learnt from,
    and never scored against. Your own labels win where they disagree."""
    weak_classes: Uri | None = None
    """A class list that gives each value of --weak-labels the name of one of your classes, or
    ignores it. Default: the map has the values of your labels."""
    oracle: bool = False
    """Also train on the masks of the unlabelled split, as an upper bound for the other methods."""
    bands: CommaList | None = None
    """The bands to use: names or numbers such as B08,B04,B03, or rgb. Default: all."""
    folds: Annotated[int, Field(ge=2, le=20)] | None = None
    """Spatial cross-validation: train on all labels, and score by this many further runs that each
    hold a part of them out."""
    refit: bool = False
    """After scoring, train again on all labels, including the held-out ones, and save that
    model. Ensemble, forest and probe turn it on by themselves if few features are held out."""
    val_tiles: PositiveInt | None = None
    """Validate on this many whole labelled tiles and train on the others, in place of the splits
    that ingest made."""
    labelled_tiles: PositiveInt | None = None
    """Train on the labels of only this many tiles, chosen by --seed. Default: all."""

    def check(self) -> None:
        if self.batch_size * self.window**2 > _MOST_BATCH_PIXELS:
            raise GeosemiError(
                f"{self.batch_size} windows of {self.window} px are over the limit of "
                f"{_MOST_BATCH_PIXELS:,} px a step. Lower --batch-size or --window."
            )
        if self.weak_classes and not self.weak_labels:
            raise GeosemiError("--weak-classes is the legend of a map. Give it with --weak-labels.")
        if self.folds and self.oracle:
            raise GeosemiError("Give --folds or --oracle, not both.")
        if self.folds and self.refit:
            raise GeosemiError("--folds trains the saved model on all labels. Leave --refit out.")
        if (self.folds or self.refit) and (self.val_tiles or self.labelled_tiles):
            raise GeosemiError(
                f"--{'folds' if self.folds else 'refit'} uses all labels. Leave --val-tiles and "
                "--labelled-tiles out."
            )


class Sample(NamedTuple):
    area: Area
    box: Box  # inside the area, so smaller than the window where the area is
    labelled: bool
    d4: int  # one of the eight flips and rotations
    pseudo_labels: NDArray[np.uint8] | None = None  # of the box

    def relabelled(self, target: NDArray[np.uint8]) -> NDArray[np.uint8]:
        """Give the valid pixels of the box's stored target any pseudo-labels."""
        labels = self.pseudo_labels
        return target if labels is None else np.where(target == NODATA, target, labels)


class WindowSampler(Protocol):
    def draw(self, config: FeedConfig, step: int, slot: int) -> Sample: ...


def choose(running_total: NDArray[Any], uniform: float) -> int:
    return int(np.searchsorted(running_total, uniform * running_total[-1], side="right"))


def around(area: Box, row: int, column: int, window: int, down: float, across: float) -> Box:
    """Return a window with the pixel anywhere in it, lest a network learn from its centre alone."""
    shifts = (int(share * window) - (window - 1) // 2 for share in (down, across))
    return area.square_around(row + next(shifts), column + next(shifts), window)


class AreaSampler:
    """Draws windows around random points of valid ground, of labelled ground, or of one class."""

    def __init__(
        self, manifest: Manifest, areas: Sequence[Area], labelled: bool, index: int | None = None
    ) -> None:
        self._manifest, self._areas, self._labelled, self._index = manifest, areas, labelled, index
        self._running_total = np.cumsum([self._weight(area) for area in areas])
        self._cells = lru_cache(256)(self._find_cells)
        self._anchors = lru_cache(256)(lambda area: manifest.anchors(area, index))

    def _weight(self, area: Area) -> int:
        if self._index is not None:
            return area.class_pixels[self._index]
        return area.labelled_pixels if self._labelled else _valid_pixels(self._manifest, area)

    def _find_cells(self, area: Area) -> tuple[Cells, NDArray[np.int64]]:
        tile, legend = self._manifest.tiles[area.tile], self._manifest.legend
        if self._labelled:
            cells = tile.labelled_cells(area.box, legend, self._index)
        else:
            cells = tile.valid_cells(area.box)
        return cells, np.cumsum(cell_pixels(cells))

    def draw(self, config: FeedConfig, step: int, slot: int) -> Sample:
        by_area, by_cell, down, across, d4 = hashed_uniforms(config.seed, step, slot)
        area = self._areas[choose(self._running_total, by_area)]
        if self._labelled and len(anchors := self._anchors(area)):
            row, column = anchors[int(by_cell * len(anchors))].tolist()
            box = around(area.box, row, column, config.window, down, across)
        else:
            cells, running_total = self._cells(area)
            cell = Box(*cells[choose(running_total, by_cell)].tolist())
            row, column = cell.top + int(down * cell.height), cell.left + int(across * cell.width)
            box = area.box.square_around(row, column, config.window)
        return Sample(area, box, self._labelled, int(8 * d4) if config.augment else 0)


class _ClassAwareSampler:
    def __init__(self, manifest: Manifest, areas: Sequence[Area], power: float) -> None:
        pixels = class_pixels(areas)
        self._by_class = [AreaSampler(manifest, areas, True, i) for i, n in enumerate(pixels) if n]
        self._running_total = np.cumsum([count ** (1 - power) for count in pixels if count])

    def draw(self, config: FeedConfig, step: int, slot: int) -> Sample:
        by_class, *_ = hashed_uniforms(config.seed, step, slot, "class")
        return self._by_class[choose(self._running_total, by_class)].draw(config, step, slot)


def class_aware(manifest: Manifest, areas: Sequence[Area], power: float) -> WindowSampler:
    """Return a sampler of labelled windows. `power` is --class-sampling."""
    if power:
        return _ClassAwareSampler(manifest, areas, power)
    return AreaSampler(manifest, areas, labelled=True)


def class_pixels(areas: Sequence[Area]) -> list[int]:
    return [sum(of_class) for of_class in zip(*(a.class_pixels for a in areas), strict=True)]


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

    def __init__(
        self,
        manifest: Manifest,
        config: FeedConfig,
        unlabelled: bool | WindowSampler,
        first: WindowSampler | None = None,
    ) -> None:
        """`unlabelled` says whether there is a second half, or is the sampler of that half.

        `first` draws the first half, in place of the store's labels.
        """
        self._config = config
        labelled = labelled_areas(manifest, config)
        self._samplers = [first or class_aware(manifest, labelled, config.class_sampling)]
        if unlabelled is True:
            unlabelled = AreaSampler(manifest, unlabelled_areas(manifest) or labelled, False)
        if unlabelled:
            self._samplers.append(unlabelled)

    def draw(self, step: int, rank: int = 0, workers: int = 1) -> list[Sample]:
        size = self._config.batch_size
        return [
            sampler.draw(self._config, step, half * size + slot)
            for half, sampler in enumerate(self._samplers)
            for slot in worker_slots(size, rank, workers)
        ]


def validation_samples(manifest: Manifest, window: int, megapixels: float) -> list[Sample]:
    """Choose fixed windows that do not overlap: all with labels, or a part within a budget."""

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
