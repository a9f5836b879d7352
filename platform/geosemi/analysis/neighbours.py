"""Nearest neighbours in feature space: unfamiliar windows, and the tiles to label next."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geosemi.analysis.samples import Flags, Floats, Samples

_UNFAMILIAR_SHARE = 0.05  # of the training windows themselves
_BLOCK = 1024


def nearest(
    rows: Floats, row_keys: NDArray[np.generic], others: Floats, keys: NDArray[np.generic]
) -> tuple[Floats, NDArray[np.int64]]:
    """Return each row's highest dot product with `others` of another key, and its index."""
    best, whose = np.empty(len(rows)), np.empty(len(rows), np.int64)
    for start in range(0, len(rows), _BLOCK):
        block = slice(start, start + _BLOCK)
        products = np.where(row_keys[block, None] == keys, -1, rows[block] @ others.T)
        best[block], whose[block] = products.max(axis=1), products.argmax(axis=1)
    return best, whose


def unfamiliar(samples: Samples) -> Flags | None:
    """Flag windows further from the training set than 95 % of it is from its other tiles."""
    training, points = samples.training, samples.directions
    if len(np.unique(samples.unit[training])) < 2:
        return None
    likeness, _ = nearest(points, samples.unit, points[training], samples.unit[training])
    return np.asarray(likeness < np.quantile(likeness[training], _UNFAMILIAR_SHARE) - 1e-6)


class Suggestion(NamedTuple):
    unit: int
    gain: float  # as a share of the distance at the start


def worth_labelling(samples: Samples, count: int) -> list[Suggestion]:
    """Greedily choose the tiles that most reduce the mean distance to a labelled window.

    So a tile counts for what it stands for, and an odd one alone counts for little.
    """
    points, units = samples.directions[samples.training], samples.unit[samples.training]
    labelled = samples.split[samples.training] == "labeled"
    candidates = np.unique(units[~labelled])
    if not len(candidates):
        return []
    offers = np.stack([1 - (points @ points[units == unit].T).max(axis=1) for unit in candidates])
    distances = 1 - (points @ points[labelled].T).max(axis=1, initial=-1)
    start, chosen = max(1e-12, distances.sum()), list[Suggestion]()
    for _ in range(min(count, len(candidates))):
        gains = np.maximum(distances - offers, 0).sum(axis=1)
        if gains[best := gains.argmax()] <= 1e-6 * start:
            break
        chosen.append(Suggestion(int(candidates[best]), float(gains[best] / start)))
        distances = np.minimum(distances, offers[best])
    return chosen
