"""FixMatch (Sohn et al., 2020): a confident guess on a weak view is the label of a strong one."""

from typing import TypeVar

import torch
from pydantic import NonNegativeFloat, PositiveInt
from torch import Tensor

from geosemi.losses.cross_entropy import masked_cross_entropy
from geosemi.methods.augment import distort
from geosemi.methods.base import Batch, Context
from geosemi.methods.classification.base import (
    ClassificationConfig,
    ClassificationMethod,
    Counts,
    Term,
)
from geosemi.methods.pseudo_labels import PseudoLabeller
from geosemi.settings import Fraction


class FixMatchConfig(ClassificationConfig):
    unlabelled_ratio: PositiveInt = 7
    """Unlabelled patches per labelled one in a step."""
    consistency_weight: NonNegativeFloat = 1
    """Weight of the loss on pseudo-labels."""
    threshold: Fraction = 0.95
    """Keep a pseudo-label if its confidence is at least this value."""
    adaptive: bool = False
    """Multiply --threshold by the running mean confidence of each class."""
    distribution_alignment: Fraction = 0
    """Strength of aligning the pseudo-labels' class distribution with the labels', from 0 to 1."""
    colour_jitter: NonNegativeFloat = 0.15
    """Maximum brightness change of a strong view, in half-ranges of a band. Contrast scales with
    it."""

    @property
    def unlabelled(self) -> int:
        return self.unlabelled_ratio


Config = TypeVar("Config", bound=FixMatchConfig)


class FixMatch(ClassificationMethod[Config]):
    config_type = FixMatchConfig

    def __init__(self, config: Config, context: Context) -> None:
        super().__init__(config, context)
        labeller = PseudoLabeller(
            context.data.class_counts,
            config.threshold,
            config.distribution_alignment,
            config.adaptive,
        )
        self._labeller = self.state["labeller"] = labeller.to(context.backend.device)

    def step(self, batch: Batch) -> dict[str, Tensor]:
        terms = super().step(batch)
        self._labeller.end_step(self.context.backend.sum)
        return terms

    def report(self) -> dict[str, float]:
        return super().report() | self._labeller.pop_kept_fractions(self.context.data.legend)

    def terms(self, batch: Batch, counts: Counts) -> list[Term]:
        image, config = batch.image[batch.labelled :], self.config
        with torch.no_grad():
            with self.context.backend.autocast():
                guess = self.student(image)
            labels = self._labeller(guess[..., None, None], batch.valid[batch.labelled :]).flatten()

        def losses(logits: Tensor) -> dict[str, Tensor]:
            loss = masked_cross_entropy(logits, labels) / (counts.labelled * config.unlabelled)
            return {"total": config.consistency_weight * loss, "consistency": loss}

        return [*super().terms(batch, counts), Term(distort(image, config.colour_jitter), losses)]
