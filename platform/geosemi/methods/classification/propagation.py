"""Labels spread over a frozen encoder's features. A linear head learns them, and is the model."""

from collections.abc import Sequence
from typing import Annotated

import torch
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt
from torch import Tensor
from torch.nn import functional

from geosemi.methods.classification.frozen import FrozenConfig, FrozenMethod, Heads
from geosemi.methods.graph import balance, nearest_neighbours, propagate
from geosemi.methods.heads import fit_logistic, mean_and_std, unstandardised
from geosemi.nets.classifier import TimmSpec
from geosemi.settings import Fraction

_DIMENSIONS = 128
_SMOOTHING_REACH, _SHARPENING = 0.5, 3
_HEAD_ROUNDS = 100


class PropagateConfig(FrozenConfig):
    neighbours: PositiveInt = 10
    """Nearest neighbours of each patch in the graph."""
    reach: Annotated[float, Field(gt=0, le=0.999)] = 0.99
    """Label propagation's alpha: the fraction of a label that passes along each edge."""
    distribution_alignment: Fraction = 1
    """Strength of aligning the pseudo-labels' class distribution with the labels', from 0 to 1."""
    std_pooling: bool = False
    """Describe a patch by each feature's standard deviation over it, as well as by its mean."""
    head_penalty: PositiveFloat = 1e-3
    """L2 penalty on the linear head's weights."""
    head_refits: NonNegativeInt = 0
    """Times that the head is fitted again, to its own predictions smoothed over the graph."""

    @property
    def reads_tokens(self) -> bool:
        return self.std_pooling

    def timm_spec(self, side: int) -> TimmSpec:
        return super().timm_spec(side).model_copy(update={"std_pooling": self.std_pooling})


class Propagate(FrozenMethod[PropagateConfig]):
    config_type = PropagateConfig

    @classmethod
    def fit_heads(
        cls, config: PropagateConfig, views: Sequence[Tensor], labels: Tensor, classes: int
    ) -> Heads:
        (features,) = views
        mean, spread = mean_and_std(features)
        standard = (features - mean) / spread

        seeds = features.new_zeros(len(features), classes)
        seeds[: len(labels)] = functional.one_hot(labels, classes)
        shares = seeds.sum(dim=0) / len(labels)
        edges = nearest_neighbours(_directions(standard), config.neighbours)
        scores = propagate(*edges, seeds, config.reach)
        for _ in range(1 + config.head_refits):
            confidences, guesses = balance(scores, shares, config.distribution_alignment).max(dim=1)
            confidences[: len(labels)], guesses[: len(labels)] = 1, labels
            targets = functional.one_hot(guesses, classes) * confidences[:, None]
            weight, bias, loss = fit_logistic(standard, targets, config.head_penalty, _HEAD_ROUNDS)
            predicted = functional.linear(standard, weight, bias).softmax(dim=1)
            scores = propagate(*edges, predicted, _SMOOTHING_REACH) ** _SHARPENING
        values = {"loss/pseudo_labels": loss, "propagation/patches": len(features)}
        return Heads([unstandardised(weight, bias, mean, spread)], values)


def _directions(standard: Tensor) -> Tensor:
    """Project to unit vectors in the leading principal components, whitened half-way."""
    variances, axes = torch.linalg.eigh(standard.T @ standard / len(standard))
    variances, axes = variances[-_DIMENSIONS:], axes[:, -_DIMENSIONS:]
    return functional.normalize(standard @ axes * variances.clamp(min=1e-3) ** -0.25)
