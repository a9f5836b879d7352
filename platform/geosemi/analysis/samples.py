"""What an analysis works on: windows of tiles, each with its features and its classes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Flags = NDArray[np.bool_]
OTHER = "other"  # the split of a second data set


class TileInfo(NamedTuple):
    """A tile, a strip of one, or a patch: what has one split and one region."""

    name: str
    source: str
    split: str
    region: str
    checksum: object  # equal for exact copies
    outline: Any  # in longitude and latitude, or None
    core: Any  # the same, but a pixel smaller: what only touches it does not overlap it
    class_counts: tuple[int, ...]  # in pixels, or 1 for a patch's class


@dataclass(frozen=True)
class Samples:
    units: list[TileInfo]
    classes: list[str]
    unit: NDArray[np.int64]  # of each window
    features: Floats
    thumbnails: NDArray[np.uint8]  # (N, side, side, 3)
    class_shares: Floats  # (N, classes), 0 without labels

    @cached_property
    def split(self) -> NDArray[np.str_]:
        return np.array([unit.split for unit in self.units])[self.unit]

    @cached_property
    def region(self) -> NDArray[np.str_]:
        return np.array([unit.region for unit in self.units])[self.unit]

    @property
    def training(self) -> Flags:
        return np.isin(self.split, ("labeled", "unlabeled"))

    @cached_property
    def directions(self) -> Floats:
        """The features, centred and of length 1."""
        centred = self.features - self.features.mean(axis=0)
        return np.asarray(centred / np.linalg.norm(centred, axis=1, keepdims=True).clip(1e-12))
