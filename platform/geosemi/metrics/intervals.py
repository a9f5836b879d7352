"""Intervals of a split's scores, by the jackknife over its sites, blocks or groups of patches."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.schema.geometry import pack, unpack
from datasets_ingest.storage.documents import Record
from geosemi.metrics.estimators import wilson

FEWEST_BLOCKS = 3
_REPLICATES, _UNIT = 1000, 100_000
_UNSEEN_DEVIATION = 0.12  # of a class's score in one more place, where it may behave otherwise

Interval = tuple[float, float]
Counts = NDArray[np.float64]  # (..., 3, classes): hits, true and predicted


class Intervals(Record):
    """95 % intervals."""

    blocks: int
    overall: dict[str, Interval]  # by score
    per_class: tuple[Interval | None, ...]
    # The headline score of bootstrap resamples, which runs on the same data share.
    packed_replicates: str

    @property
    def replicates(self) -> NDArray[np.float64]:
        return unpack(self.packed_replicates, 1)[:, 0] / _UNIT


def student(units: Any) -> Any:
    """Return the standard errors in half of a 95 % interval, from this many independent units."""
    from scipy.special import stdtrit

    return stdtrit(np.maximum(units, 2) - 1, 0.975)


def of_maps(confusions: NDArray[np.int64]) -> Intervals | None:
    """Take (blocks, true class, predicted class). None if too few blocks have labels."""
    return _intervals(confusions, lambda hits, true, shown: true + shown - hits, ("miou", "oa"))


def of_patches(confusions: NDArray[np.int64]) -> Intervals | None:
    return _intervals(confusions, lambda hits, true, shown: true, ("oa", "mean_recall"))


def _intervals(
    confusions: NDArray[np.int64], whole: Callable[..., Any], names: tuple[str, str]
) -> Intervals | None:
    def scores(counts: Counts) -> NDArray[np.float64]:
        """Return the overall accuracy, the classes' mean score, and each class's."""
        hits, true, shown = np.moveaxis(counts, -2, 0)
        each = np.where(true > 0, hits / np.maximum(whole(hits, true, shown), 1), np.nan)
        overall = hits.sum(axis=-1) / true.sum(axis=-1), np.nanmean(each, axis=-1)
        return np.concatenate([np.stack(overall, axis=-1), each], axis=-1)

    confusions = confusions[confusions.any(axis=(1, 2))]
    if (blocks := len(confusions)) < FEWEST_BLOCKS:
        return None
    parts = confusions.diagonal(0, 1, 2), confusions.sum(axis=2), confusions.sum(axis=1)
    counts = np.stack(parts, axis=1).astype(float)
    estimate = np.nan_to_num(scores(counts.sum(axis=0)))
    without = scores(counts.sum(axis=0) - counts)
    without = np.where(np.isnan(without), estimate, without)
    variance = (blocks - 1) * without.var(axis=0)

    # A class that lies mostly in one block has been seen in one place, whatever its pixels (Kish).
    true = counts[:, 1]
    present, places = true.any(axis=0), true.sum(axis=0) ** 2 / np.maximum((true**2).sum(axis=0), 1)
    half = student(np.r_[blocks, blocks, places]) * np.sqrt(variance)
    of_classes = np.linalg.norm(np.minimum(half[2:][present], 0.5)) / present.sum()
    half[1] = max(half[1], (half[1] + of_classes) / 2)
    half[2:] = np.hypot(half[2:], student(places) * _UNSEEN_DEVIATION / np.maximum(places, 1))
    unbiased = estimate + (blocks - 1) * (estimate - without.mean(axis=0))
    low, high = np.minimum(estimate, unbiased) - half, np.maximum(estimate, unbiased) + half
    # Where every block is all right or all wrong, the variance says nothing.
    for score in np.flatnonzero(np.isin(estimate, (0, 1)) & ~variance.astype(bool)):
        low[score], high[score] = wilson(
            estimate[score], np.r_[blocks, blocks, places.clip(1)][score]
        )
    found = [(float(a), float(b)) for a, b in np.column_stack([low, high]).clip(0, 1).round(5)]

    times = np.random.RandomState(0).multinomial(blocks, [1 / blocks] * blocks, _REPLICATES)
    replicates = scores(np.tensordot(times, counts, 1))[:, int(names[0] != "oa")]
    return Intervals(
        blocks=blocks,
        overall={name: found[name != "oa"] for name in names},
        per_class=tuple(
            ends if n >= FEWEST_BLOCKS else None
            for ends, n in zip(found[2:], (true > 0).sum(axis=0), strict=True)
        ),
        packed_replicates=pack((_UNIT * replicates).round()),
    )
