"""Unlabelled windows with a teacher's classes, and drawing training windows from them."""

import numpy as np

from datasets_ingest.schema.legend import UNLABELLED
from geosemi.feed.sampler import FeedConfig, Sample, around, choose
from geosemi.samples import PseudoLabels, hashed_uniforms

_ANCHORS = 1 << 20


class PseudoLabelSampler:
    """Draws windows around pseudo-labelled pixels, with the labels."""

    def __init__(self, pool: PseudoLabels, class_sampling: float) -> None:
        self._pool = pool
        flat = np.concatenate([labels.ravel() for labels in pool.labels])
        self._starts = np.cumsum([0, *(labels.size for labels in pool.labels)])
        # A prime stride falls on every row and column alike.
        stride = next(n for n in (1, 7, 61, 509, 4093, 32749) if flat.size <= n * _ANCHORS)
        some = flat[::stride]
        indices = np.flatnonzero(np.bincount(some)[:UNLABELLED])
        self._anchors = [np.flatnonzero(some == index) * stride for index in indices]
        self._running_total = np.cumsum([len(a) ** (1 - class_sampling) for a in self._anchors])

    def draw(self, config: FeedConfig, step: int, slot: int) -> Sample:
        by_class, by_anchor, down, across, d4 = hashed_uniforms(config.seed, step, slot)
        anchors = self._anchors[choose(self._running_total, by_class)]
        anchor = int(anchors[int(by_anchor * len(anchors))])
        number = int(np.searchsorted(self._starts, anchor, side="right")) - 1
        row, column = divmod(anchor - int(self._starts[number]), self._pool.labels[number].shape[1])
        area, outer, *_ = self._pool.windows[number]
        top, left = (place * self._pool.stride for place in (row, column))
        box = around(outer, outer.top + top, outer.left + left, config.window, down, across)
        labels = self._pool.of_pixels(number, *box.within(outer))
        return Sample(area, box, False, int(8 * d4) if config.augment else 0, labels)
