"""Unlabelled windows with a teacher's classes, and drawing training windows from them."""

import numpy as np

from geosemi.feed.sampler import FeedConfig, Sample, around, choose
from geosemi.samples import PseudoLabels, hashed_uniforms

_ANCHORS = 1 << 20


class PseudoLabelSampler:
    """Draws windows around pseudo-labelled pixels, with the labels."""

    def __init__(self, pool: PseudoLabels, classes: int, class_sampling: float) -> None:
        self._pool = pool
        flat = pool.labels.reshape(-1)
        # A prime stride falls on every row and column alike.
        stride = next(n for n in (1, 7, 61, 509, 4093, 32749) if flat.size <= n * _ANCHORS)
        anchors = (np.flatnonzero(flat[::stride] == index) * stride for index in range(classes))
        self._anchors = [of_class for of_class in anchors if len(of_class)]
        self._running_total = np.cumsum([len(a) ** (1 - class_sampling) for a in self._anchors])

    def draw(self, config: FeedConfig, step: int, slot: int) -> Sample:
        by_class, by_anchor, down, across, d4 = hashed_uniforms(config.seed, step, slot)
        anchors = self._anchors[choose(self._running_total, by_class)]
        place = np.unravel_index(anchors[int(by_anchor * len(anchors))], self._pool.labels.shape)
        number, row, column = map(int, place)
        area, outer, *_ = self._pool.windows[number]
        box = around(outer, outer.top + row, outer.left + column, config.window, down, across)
        labels = self._pool.labels[number][box.within(outer)]
        return Sample(area, box, False, int(8 * d4) if config.augment else 0, labels)
