"""Appearance maps: where in a t-SNE plane a group's windows lie, and how far two maps agree."""

from typing import NamedTuple

import numpy as np
from sklearn.decomposition import PCA
from sklearn.manifold import TSNE
from sklearn.svm import OneClassSVM

from geosemi.analysis.samples import Flags, Floats

GRID = 160  # cells across the plane, which runs from -EXTENT to EXTENT
EXTENT = 1.15
FEWEST_WINDOWS = 8
_COMPONENTS, _PERPLEXITY = 50, 30
_OUTLYING_SHARE = 0.05
_KERNEL_WIDTH = 0.3


def embed(directions: Floats, seed: int) -> Floats:
    """Embed the features with t-SNE, as (N, 2) from -1 to 1."""
    if not directions.any():
        return np.zeros((len(directions), 2))
    reduced = PCA(min(_COMPONENTS, *directions.shape), random_state=seed).fit_transform(directions)
    perplexity = min(_PERPLEXITY, (len(directions) - 1) / 3)
    points = TSNE(perplexity=perplexity, random_state=seed).fit_transform(reduced)
    points -= (points.max(axis=0) + points.min(axis=0)) / 2
    return np.asarray(points / np.abs(points).max())


def surface(points: Floats) -> Flags:
    """Return the support of the points by a one-class SVM, as (GRID, GRID) with y down the rows."""
    svm = OneClassSVM(nu=_OUTLYING_SHARE, gamma=0.5 / _KERNEL_WIDTH**2).fit(points)
    steps = np.linspace(-EXTENT, EXTENT, GRID)
    cells = np.stack(np.meshgrid(steps, steps), axis=2).reshape(-1, 2)
    # Inside, the SVM's score is nearly flat at its threshold, and rounding would punch holes.
    return np.asarray(svm.score_samples(cells) >= 0.98 * svm.offset_).reshape(GRID, GRID)


class Agreement(NamedTuple):
    iou: float
    iot: float  # the share of the second that the first covers


def agreement(first: Flags, second: Flags) -> Agreement:
    shared = int((first & second).sum())
    return Agreement(shared / max(1, (first | second).sum()), shared / max(1, second.sum()))


def surfaces(points: Floats, groups: dict[str, Flags]) -> dict[str, Flags]:
    """Return the surface of each group that has enough windows."""
    return {name: surface(points[m]) for name, m in groups.items() if m.sum() >= FEWEST_WINDOWS}
