"""Logistic regression on an encoder's components and a kernel of the bands and textures."""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional

from geosemi.losses.cross_entropy import class_weights
from geosemi.methods.heads import BALANCE, fit_logistic, mean_and_std
from geosemi.methods.segmentation.quick.features import Rows

_WAVES = 96  # random Fourier features (Rahimi and Recht, 2007)
_PENALTY = 0.05  # over the labels' total weight
_ITERATIONS = 40


class Space(NamedTuple):
    """Brings textures to vectors about as long as the encoder's components."""

    mean: Tensor
    std: Tensor
    frequencies: Tensor
    phases: Tensor

    @classmethod
    def of(cls, textures: Tensor) -> Self:
        count, random = textures.shape[1], torch.Generator().manual_seed(0)
        frequencies = 2 * torch.randn(count, _WAVES, generator=random) / count**0.5
        phases = 2 * torch.pi * torch.rand(_WAVES, generator=random)
        return cls(*mean_and_std(textures.float()), frequencies, phases)

    def of_textures(self, textures: Tensor) -> Tensor:
        plain = (textures.float() - self.mean) / self.std
        waves = torch.addmm(self.phases, plain, self.frequencies).cos_().mul_(2)
        return torch.cat([plain, waves], dim=1).div_((len(self.mean) + 2 * _WAVES) ** 0.5)

    def __call__(self, rows: Rows) -> Tensor:
        return torch.cat([self.of_textures(rows.textures), rows.cells.float()], dim=1)


class Examples(NamedTuple):
    """Labelled pixels. A point has one, and a polygon several."""

    rows: Rows
    classes: Tensor  # any whole numbers
    label: Tensor  # which each is from, counted from 0

    def take(self, chosen: Tensor) -> "Examples":
        return Examples(self.rows.take(chosen), self.classes[chosen], self.label[chosen])

    @property
    def sizes(self) -> Tensor:
        """The number of pixels of each one's label."""
        return self.label.bincount()[self.label]

    def by_label(self, values: Tensor) -> tuple[list[int], Tensor]:
        """Return the labels, and the mean of their pixels' `values` (N, D)."""
        labels, which, sizes = self.label.unique(return_inverse=True, return_counts=True)
        sums = torch.zeros(len(labels), values.shape[1], dtype=torch.float64)
        return labels.tolist(), sums.index_add_(0, which, values.double()) / sizes[:, None]


class QuickHead(NamedTuple):
    space: Space
    classes: Tensor  # those that it has seen, in the order of its logits
    weight: Tensor
    bias: Tensor

    @classmethod
    def fit(cls, space: Space, examples: Examples) -> Self:
        classes, indices = examples.classes.unique(return_inverse=True)
        # A polygon counts as more than a point, and as less than its pixels.
        targets = functional.one_hot(indices) * examples.sizes[:, None] ** -0.5
        penalty = _PENALTY / float(targets.sum())
        targets *= class_weights(targets.sum(dim=0), BALANCE)
        weight, bias, _ = fit_logistic(space(examples.rows), targets, penalty, _ITERATIONS)
        return cls(space, classes, weight, bias)

    @property
    def _textured(self) -> int:
        return len(self.space.mean) + _WAVES

    @property
    def has_cells(self) -> bool:
        return self.weight.shape[1] > self._textured

    def of_textures(self, textures: Tensor) -> Tensor:
        own = self.weight[:, : self._textured]
        return functional.linear(self.space.of_textures(textures), own, self.bias)

    def of_cells(self, cells: Tensor) -> Tensor:
        """Return the encoder's part of the logits, which can be interpolated as its cells can."""
        return functional.linear(cells.float(), self.weight[:, self._textured :])

    def probabilities(self, rows: Rows) -> Tensor:
        logits = self.of_textures(rows.textures)
        return (logits + self.of_cells(rows.cells) if self.has_cells else logits).softmax(dim=1)


def uncertainty(probabilities: Tensor) -> Tensor:
    """Return 1 minus the margin between the two likeliest classes (..., K)."""
    first, second = functional.pad(probabilities, (0, 1)).topk(2).values.unbind(-1)
    return 1 - first + second
