"""Pieces of a model's own map of its training ground, to test other imagery of that ground with."""

import zlib
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from affine import Affine
from numpy.typing import NDArray

from datasets_ingest.rasters.ground import Grid, overlapping
from datasets_ingest.schema.geometry import pack, unpack
from datasets_ingest.schema.legend import NODATA
from datasets_ingest.storage.documents import Record
from geosemi.inference.segmentation.sliding_window import Read

SIDE = 64
_CELLS = 16  # along a side
_FEWEST_CELLS = 400
_MOST_SHIFT, _LEAST_KAPPA = 1 / 3, 0.25

Classify = Callable[[NDArray[Any], NDArray[np.bool_]], NDArray[np.uint8]]


def _checksum(pixels: NDArray[Any], valid: NDArray[np.bool_]) -> int:
    return zlib.crc32(np.ascontiguousarray(pixels[:, valid], np.float32).data)


def _cells(classes: NDArray[np.uint8]) -> NDArray[np.uint8]:
    rows, columns = (((np.arange(_CELLS) + 0.5) * n / _CELLS).astype(int) for n in classes.shape)
    return np.asarray(classes[np.ix_(rows, columns)].ravel())


class Control(Record):
    """A window whose place has nothing to do with the labels', and the classes mapped in it."""

    crs: str | None
    transform: tuple[float, float, float, float, float, float]
    height: int
    width: int
    checksum: int
    packed_classes: str

    @classmethod
    def of(cls, grid: Grid, read: Read, classify: Classify) -> Self:
        box, (pixels, valid) = grid.box, read(grid.box)
        return cls(
            crs=grid.crs,
            transform=(grid.transform @ Affine.translation(box.left, box.top))[:6],
            height=box.height,
            width=box.width,
            checksum=_checksum(pixels, valid),
            packed_classes=pack(_cells(classify(pixels, valid))),
        )


def contradiction(
    controls: Sequence[Control], grid: Grid, read: Read, classify: Classify
) -> float | None:
    """Return the share of the known ground that changes class, if the map has collapsed.

    It has if the classes' shares have shifted far, and it agrees little more than by chance.
    """
    windows = []
    for _, number in overlapping([grid], theirs := [*map(Grid.of, controls)]):
        box = theirs[number].box_in(grid)
        if box.pixels and box.clip(grid.box) == box and box.pixels <= (8 * SIDE) ** 2:
            pixels, valid = read(box)
            if valid.any() and _checksum(pixels, valid) == controls[number].checksum:
                return None  # the model was trained on this very image
            windows.append((controls[number], pixels, valid))
    pairs = np.empty((2, 0), np.int64)
    for control, pixels, valid in windows:
        both = np.stack([unpack(control.packed_classes, 1)[:, 0], _cells(classify(pixels, valid))])
        pairs = np.hstack([pairs, both[:, (both != NODATA).all(axis=0)]])
    if pairs.shape[1] < _FEWEST_CELLS:
        return None
    then, now = (np.bincount(side, minlength=NODATA) / len(side) for side in pairs)
    changed, by_chance = float((pairs[0] != pairs[1]).mean()), 1 - then @ now
    is_shifted = np.abs(then - now).sum() / 2 > _MOST_SHIFT
    return changed if is_shifted and changed > (1 - _LEAST_KAPPA) * by_chance else None
