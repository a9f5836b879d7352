"""Intervals of a split's scores, by resampling its tiles, blocks or patches."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.schema.geometry import pack, unpack
from datasets_ingest.storage.documents import Record
from geosemi.metrics.estimators import wilson

FEWEST_BLOCKS = 5
_REPLICATES, _UNIT = 1000, 100_000

Interval = tuple[float, float]


class Intervals(Record):
    """95 % percentile intervals."""

    blocks: int
    overall: dict[str, Interval]  # by score
    per_class: tuple[Interval | None, ...]
    # The headline score of each resample. Runs on the same data share their resamples.
    packed_replicates: str

    @property
    def replicates(self) -> NDArray[np.float64]:
        return unpack(self.packed_replicates, 1)[:, 0] / _UNIT


class Resampled(NamedTuple):
    """Counts by resample and class."""

    hits: NDArray[np.float64]
    true: NDArray[np.float64]
    predicted: NDArray[np.float64]
    blocks: int
    blocks_by_class: NDArray[np.int64]

    @classmethod
    def of(cls, confusions: NDArray[np.int64]) -> "Resampled | None":
        """Resample (blocks, true class, predicted class), unless too few blocks have labels."""
        confusions = confusions[confusions.any(axis=(1, 2))]
        if (blocks := len(confusions)) < FEWEST_BLOCKS:
            return None
        times = np.random.RandomState(0).multinomial(blocks, [1 / blocks] * blocks, _REPLICATES)
        counts = confusions.diagonal(0, 1, 2), confusions.sum(axis=2), confusions.sum(axis=1)
        hits, true, predicted = (times.astype(float) @ count for count in counts)
        return cls(hits, true, predicted, blocks, (counts[1] > 0).sum(axis=0))

    @property
    def oa(self) -> NDArray[Any]:
        return np.asarray(self.hits.sum(axis=1) / self.true.sum(axis=1))

    def _per_class(self, whole: NDArray[Any]) -> NDArray[Any]:
        return np.where(self.true > 0, self.hits / np.maximum(whole, 1), np.nan)

    def of_maps(self) -> Intervals:
        iou = self._per_class(self.true + self.predicted - self.hits)
        return self._intervals({"miou": np.nanmean(iou, axis=1), "oa": self.oa}, iou)

    def of_patches(self) -> Intervals:
        recall = self._per_class(self.true)
        return self._intervals({"oa": self.oa, "mean_recall": np.nanmean(recall, axis=1)}, recall)

    def _intervals(self, overall: dict[str, NDArray[Any]], per_class: NDArray[Any]) -> Intervals:
        return Intervals(
            blocks=self.blocks,
            overall={name: _interval(values, self.blocks) for name, values in overall.items()},
            per_class=tuple(
                _interval(values, blocks) if blocks >= FEWEST_BLOCKS else None
                for values, blocks in zip(per_class.T, self.blocks_by_class, strict=True)
            ),
            packed_replicates=pack((_UNIT * next(iter(overall.values()))).round()),
        )


def _interval(values: NDArray[Any], blocks: int) -> Interval:
    """Return the percentiles, or Wilson's bounds where every block is all right or all wrong."""
    low, high = np.nanpercentile(values, (2.5, 97.5))
    if low == high and low in (0, 1):
        low, high = wilson(low, blocks)
    return round(float(low), 5), round(float(high), 5)
