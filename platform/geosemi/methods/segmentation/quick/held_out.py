"""Predicts each label with a quick head that has seen only the labels of other places."""

from collections.abc import Hashable, Sequence

import torch

from geosemi.methods.segmentation.quick.head import Examples, QuickHead, Space

FOLDS = 5
_PLACES_ACROSS, _SIDES = 8, (8, 256)


def place_side(pixels: int) -> int:
    """Choose the side of the squares whose labels are held out together."""
    return min(max(round(pixels**0.5 / _PLACES_ACROSS), _SIDES[0]), _SIDES[1])


def hold_out(examples: Examples, places: Sequence[Hashable]) -> dict[int, int]:
    """Return each label's predicted class, or nothing if all have one of the `places`."""
    own = dict(zip(examples.label.tolist(), examples.classes.tolist(), strict=True))
    # Dealt out class by class, so that a class is in as many folds as it can be.
    dealt = dict.fromkeys(places[label] for label in sorted(own, key=own.__getitem__))
    folds = {place: turn % FOLDS for turn, place in enumerate(dealt)}
    fold = torch.tensor([folds.get(place, -1) for place in places])[examples.label]
    space, predicted = Space.of(examples.rows.textures), dict[int, int]()
    for number in range(min(FOLDS, len(folds)) * (len(folds) > 1)):
        head = QuickHead.fit(space, examples.take(fold != number))
        left = examples.take(fold == number)
        labels, means = left.by_label(head.probabilities(left.rows))
        predicted.update(zip(labels, head.classes[means.argmax(dim=1)].tolist(), strict=True))
    return predicted
