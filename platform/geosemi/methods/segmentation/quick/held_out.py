"""Predicts each label from the labels of other places."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from geosemi.methods.segmentation.quick.head import Examples, QuickHead, Space

FOLDS = 5
_PLACES_ACROSS, _SIDES = 8, (8, 256)


class Verdict(NamedTuple):
    predicted: int
    doubt: float  # the likeliest other class's probability, less that of the label's own


def place_side(pixels: int) -> int:
    """Choose the side of the squares whose labels are held out together."""
    return min(max(round(pixels**0.5 / _PLACES_ACROSS), _SIDES[0]), _SIDES[1])


def hold_out(examples: Examples, places: Sequence[Hashable]) -> dict[int, Verdict]:
    """Judge each label by a head that has seen none of its place. Empty for a single place.

    `places` has an entry for each label. One whose class is in no other fold has a doubt of 0.
    """
    own = dict(zip(examples.label.tolist(), examples.classes.tolist(), strict=True))
    # Dealt out class by class, so that a class is in as many folds as it can be.
    dealt = dict.fromkeys(places[label] for label in sorted(own, key=own.__getitem__))
    folds = {place: turn % FOLDS for turn, place in enumerate(dealt)}
    fold = torch.tensor([folds.get(place, -1) for place in places])[examples.label]
    space, verdicts = Space.of(examples.rows.textures), dict[int, Verdict]()
    for number in range(min(FOLDS, len(folds)) * (len(folds) > 1)):
        head = QuickHead.fit(space, examples.take(fold != number))
        left = examples.take(fold == number)
        labels, which = left.label.unique(return_inverse=True)
        shares = head.probabilities(left.rows) / left.sizes[:, None]
        means = shares.new_zeros(len(labels), len(head.classes)).index_add_(0, which, shares)
        for label, mean in zip(labels.tolist(), means, strict=True):
            verdicts[label] = _verdict(mean, head.classes, own[label])
    return verdicts


def _verdict(probabilities: Tensor, classes: Tensor, own: int) -> Verdict:
    is_own = classes == own
    doubt = (probabilities * ~is_own).max() - probabilities[is_own].sum()
    return Verdict(int(classes[probabilities.argmax()]), float(doubt * is_own.any()))
