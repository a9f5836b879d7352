"""Finds the labels that look wrong, by Gaussian process regression on each one's mean features.

Leaving out a place has a closed form (Rasmussen and Williams, 2006, section 5.4.2).
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from geosemi.methods.heads import mean_and_std
from geosemi.methods.segmentation.quick.head import Examples

MOST_JUDGED = 2000  # the time grows with the cube
_NOISES = (0.03, 0.1, 0.3, 1)


class Verdict(NamedTuple):
    predicted: int
    doubt: float  # the best other class's score, less that of the label's own: about -1 to 1


def kernel_of(*views: Tensor) -> Tensor:
    """Average a Gaussian kernel on each view, so that few bands count as much as many features."""
    squares = [torch.cdist(view, view).square() for view in views if view.shape[1]]
    kernels = [(-each / each.median().clamp(min=1e-6)).exp() for each in squares]
    return torch.stack(kernels).mean(dim=0)


def left_out(kernel: Tensor, targets: Tensor, places: Sequence[Hashable]) -> Tensor:
    """Predict each row from the other places, with the noise that makes the targets likeliest."""

    def cost(noise: float) -> float:
        root = torch.linalg.cholesky(kernel + noise * torch.eye(len(kernel)))
        misfit = (targets * torch.cholesky_solve(targets, root)).sum()
        return float(len(kernel) * misfit.log() + 2 * root.diagonal().log().sum())

    inverse = torch.linalg.inv(kernel + min(_NOISES, key=cost) * torch.eye(len(kernel)))
    weights, predicted, members = inverse @ targets, targets.clone(), dict[Hashable, list[int]]()
    for row, place in enumerate(places):
        members.setdefault(place, []).append(row)
    for rows in members.values():
        predicted[rows] -= torch.linalg.solve(inverse[rows][:, rows], weights[rows])
    return predicted


def judge(examples: Examples, places: Sequence[Hashable], bands: int) -> dict[int, Verdict]:
    """Judge the last labels, each without those of its place. `places` has one for each label.

    A label whose class is in no other place cannot be judged.
    """
    examples = examples.take(examples.label >= examples.label.unique()[-MOST_JUDGED:][0])
    classes, indices = examples.classes.unique(return_inverse=True)
    labels, targets = examples.by_label(functional.one_hot(indices))
    textures, cells = (examples.by_label(columns)[1] for columns in examples.rows)
    mean, std = mean_and_std(textures)
    textures, own = (textures - mean) / std, [places[label] for label in labels]
    scores = left_out(kernel_of(textures[:, :bands], textures, cells), targets, own)
    given = targets.argmax(dim=1).tolist()
    others = scores.masked_fill(targets > 0, -torch.inf).amax(dim=1).nan_to_num(neginf=0)
    doubts = (others - (scores * targets).sum(dim=1)).tolist()
    spread = torch.tensor([index for index, _ in {*zip(given, own, strict=True)}]).bincount()
    found = zip(labels, given, classes[scores.argmax(dim=1)].tolist(), doubts, strict=True)
    return {n: Verdict(guess, doubt) for n, index, guess, doubt in found if spread[index] > 1}
