"""Weak-to-strong consistency with an EMA teacher, after UniMatch V2 (Yang et al.)."""

from collections.abc import Iterator
from typing import Annotated, ClassVar, Literal

import torch
from pydantic import Field, NonNegativeFloat
from torch import Tensor

from datasets_ingest.schema.legend import NODATA
from geosemi.losses.cross_entropy import masked_cross_entropy
from geosemi.methods.augment import apply_d4, complementary_dropout, cutmix, regrid, shift_colours
from geosemi.methods.base import Batch, Context
from geosemi.methods.pseudo_labels import PseudoLabeller
from geosemi.methods.segmentation.auxiliary.methods import AuxiliaryMethod, AuxiliaryMethodConfig
from geosemi.methods.segmentation.auxiliary.tasks import TaskName
from geosemi.methods.segmentation.base import Counts
from geosemi.settings import Fraction, Settings

CUTMIX_SHARE = 0.7
COLOUR_SHIFTED_SHARE = 0.8


class StrongViewConfig(Settings):
    consistency_weight: NonNegativeFloat = 1
    """Weight of the loss on pseudo-labels."""
    colour_jitter: NonNegativeFloat = 0.4
    """Maximum brightness change of a strong view, in standard deviations of a band."""


class ConsistencyConfig(StrongViewConfig, AuxiliaryMethodConfig):
    auxiliary: Literal[TaskName, "none"] = "none"
    ema: Annotated[float, Field(gt=0, lt=1)] = 0.996
    burn_in: Annotated[float, Field(ge=0, lt=1)] = 0.2
    """Fraction of the steps before the teacher starts to give pseudo-labels."""
    threshold: Fraction = 0.8
    """Keep a pseudo-label if its confidence is at least this value times the teacher's mean
    confidence for that class."""
    distribution_alignment: Fraction = 0.5
    """Strength of aligning the pseudo-labels' class distribution with the labels', from 0 to 1."""
    views: Annotated[int, Field(ge=1, le=2)] = 2
    """Strong views of each unlabelled window. Two also get complementary channel dropout."""


class Consistency(AuxiliaryMethod[ConsistencyConfig]):
    config_type = ConsistencyConfig
    adaptive_threshold: ClassVar[bool] = True

    def __init__(self, config: ConsistencyConfig, context: Context) -> None:
        super().__init__(config, context)
        labeller = PseudoLabeller(
            context.data.class_counts,
            config.threshold,
            config.distribution_alignment,
            self.adaptive_threshold,
        )
        self._labeller = self.state["labeller"] = labeller.to(context.backend.device)

    def step(self, batch: Batch) -> dict[str, Tensor]:
        terms = super().step(batch)
        if self._teaches(batch):
            self._labeller.end_step(self.context.backend.sum)
        return terms

    def report(self) -> dict[str, float]:
        return super().report() | self._labeller.pop_kept_fractions(self.context.data.legend)

    def losses(self, batch: Batch, counts: Counts) -> dict[str, Tensor]:
        labelled = batch.labelled
        if self._teaches(batch):
            views, targets = zip(*self._strong_views(batch), strict=True)
            image = torch.cat([batch.image[:labelled], *views])
            valid = torch.cat([batch.target[:labelled], targets[0]]) != NODATA
            dropout = complementary_dropout(labelled, len(views[0])) if len(views) == 2 else None
            logits, terms = self.forward(image, len(image), valid, counts, dropout)
            # On the decoder's grid: the teacher knows no finer, and it halves the cost of a step.
            total = masked_cross_entropy(logits[labelled:], regrid(torch.cat(targets), logits))
            pixels_a_cell = image[0, 0].numel() / logits[0, 0].numel()
            consistency = total * pixels_a_cell / (len(views) * counts.valid_unlabelled)
        else:
            logits, terms = self.forward(batch.image, labelled, batch.valid, counts)
            consistency = batch.image.new_zeros(())
        return self._with_labelled(logits[:labelled], batch, counts, consistency, terms)

    def _with_labelled(
        self,
        logits: Tensor,
        batch: Batch,
        counts: Counts,
        consistency: Tensor,
        terms: dict[str, Tensor],
    ) -> dict[str, Tensor]:
        cross_entropy = self.cross_entropy(logits, batch, counts)
        loss = cross_entropy + self.config.consistency_weight * consistency + terms.pop("total")
        return {"total": loss, "cross_entropy": cross_entropy, "consistency": consistency, **terms}

    def _teaches(self, batch: Batch) -> bool:
        return batch.step >= self.config.burn_in * self.context.steps

    @torch.no_grad()
    def _strong_views(self, batch: Batch) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield each strong view with its pseudo-labels, transformed as its pixels were."""
        image, valid = batch.image[batch.labelled :], batch.valid[batch.labelled :]
        with self.context.backend.autocast():
            logits = self.predictor(image, coarse=True)
        labels = self._labeller(logits, regrid(batch.target[batch.labelled :], logits) != NODATA)
        target = regrid(labels, image).masked_fill(~valid, NODATA)
        for _ in range(self.config.views):
            yield self.strong_view(image, valid, target)

    def strong_view(self, image: Tensor, valid: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        shifted = shift_colours(image, valid, self.config.colour_jitter, COLOUR_SHIFTED_SHARE)
        view, moved = cutmix(shifted, target, CUTMIX_SHARE)
        d4 = torch.randint(8, (len(view),), device=view.device)
        return apply_d4(view, d4), apply_d4(moved, d4)
