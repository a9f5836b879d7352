"""FixMatch (Sohn et al., 2020): a confident guess on a weak view is the label of a strong one."""

from typing import TypeVar

import torch
from pydantic import NonNegativeFloat, PositiveInt
from torch import Tensor

from geosemi.losses.cross_entropy import masked_cross_entropy
from geosemi.methods.augment import distort
from geosemi.methods.base import Batch
from geosemi.methods.classification.base import (
    ClassificationConfig,
    ClassificationMethod,
    Counts,
    PatchContext,
    Term,
)
from geosemi.methods.pseudo_labels import PseudoLabeller
from geosemi.settings import Fraction


class FixMatchConfig(ClassificationConfig):
    unlabelled_ratio: PositiveInt = 7
    """Unlabelled patches in a step, for each labelled one."""
    consistency_weight: NonNegativeFloat = 1
    """Weight of the loss on pseudo-labels."""
    threshold: Fraction = 0.95
    """A pseudo-label is kept from this confidence."""
    adaptive: bool = False
    """Read --threshold as a share of the running mean confidence in each class."""
    alignment: Fraction = 0
    """How far pseudo-labels are pulled towards the class shares of the labels, from 0 to 1."""
    strong_shift: NonNegativeFloat = 0.15
    """The most that a strong view is brightened, in half-ranges of a band. Contrast follows it."""

    @property
    def unlabelled(self) -> int:
        return self.unlabelled_ratio


Config = TypeVar("Config", bound=FixMatchConfig)


class FixMatch(ClassificationMethod[Config]):
    config_type = FixMatchConfig

    def __init__(self, config: Config, context: PatchContext) -> None:
        super().__init__(config, context)
        labeller = PseudoLabeller(
            context.class_counts, config.threshold, config.alignment, config.adaptive
        )
        self._labeller = self.state["labeller"] = labeller.to(context.backend.device)

    def step(self, batch: Batch) -> dict[str, Tensor]:
        terms = super().step(batch)
        self._labeller.end_step(self.context.backend.sum)
        return terms

    def report(self) -> dict[str, float]:
        return super().report() | self._labeller.pop_kept_fractions(self.context.legend)

    def terms(self, batch: Batch, counts: Counts) -> list[Term]:
        image, config = batch.image[batch.labelled :], self.config
        with torch.no_grad():
            with self.context.backend.autocast():
                guess = self.student(image)
            labels = self._labeller(guess[..., None, None], batch.valid[batch.labelled :]).flatten()

        def losses(logits: Tensor) -> dict[str, Tensor]:
            loss = masked_cross_entropy(logits, labels) / (counts.labelled * config.unlabelled)
            return {"total": config.consistency_weight * loss, "consistency": loss}

        return [*super().terms(batch, counts), Term(distort(image, config.strong_shift), losses)]
