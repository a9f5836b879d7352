"""A network that learns from the labels, and from a fixed teacher's maps of unlabelled imagery."""

from dataclasses import replace
from typing import Any, TypeVar

import torch
from pydantic import NonNegativeFloat
from torch import Tensor

from datasets_ingest.errors import GeosemiError
from geosemi.losses.cross_entropy import labelled_weight, masked_cross_entropy
from geosemi.losses.dice import RunningDice
from geosemi.methods.augment import cutmix, shift_colours
from geosemi.methods.base import Batch, Context
from geosemi.methods.segmentation.base import Counts, SegmentationConfig, SegmentationMethod
from geosemi.methods.segmentation.consistency import (
    COLOUR_SHIFTED_SHARE,
    CUTMIX_SHARE,
    StrongViewConfig,
)
from geosemi.methods.segmentation.stages import Outcome, Stages, Taught, Teacher
from geosemi.nets.segmenter import Segmenter
from geosemi.settings import Uri


class StudentConfig(StrongViewConfig, SegmentationConfig):
    dice_weight: NonNegativeFloat = 1
    """Weight of the Dice loss, which is added to the cross-entropy."""
    unlabelled_megapixels: NonNegativeFloat = 16
    """Maximum unlabelled imagery that the teacher maps, as pseudo-labels. 0 uses none."""

    def unused(self) -> dict[str, str]:
        needless = () if self.unlabelled_megapixels else StrongViewConfig.fields()
        return super().unused() | dict.fromkeys(needless, "--unlabelled-megapixels is 0")


Config = TypeVar("Config", bound=StudentConfig)


class StudentMethod(SegmentationMethod[Config], Taught):
    """A batch's second half, if it has one, holds the teacher's classes as its targets."""

    uses_unlabelled = True

    def __init__(self, config: Config, context: Context) -> None:
        super().__init__(config, context)
        self._dice = self.state["dice"] = RunningDice(context.class_counts)
        self._dice.to(context.backend.device)

    def step(self, batch: Batch) -> dict[str, Tensor]:
        terms = super().step(self._strong_view(batch))
        self._dice.end_step(self.context.backend.sum)
        return terms

    def _strong_view(self, batch: Batch) -> Batch:
        first = batch.labelled
        if len(batch.image) == first:
            return batch
        shifted = shift_colours(
            batch.image[first:], batch.valid[first:], self.config.strong_shift, COLOUR_SHIFTED_SHARE
        )
        image, target = cutmix(shifted, batch.target[first:], CUTMIX_SHARE)
        return replace(
            batch,
            image=torch.cat([batch.image[:first], image]),
            target=torch.cat([batch.target[:first], target]),
        )

    def count(self, batch: Batch) -> Any:
        """Count each half's labels: weighted by class, and plain."""
        backend, weights = self.context.backend, self.class_weights
        halves = batch.target[: batch.labelled], batch.target[batch.labelled :]
        mine = [labelled_weight(half, w) for half in halves for w in (weights, weights**0)]
        return (backend.sum(torch.stack(mine)).clamp(min=1) / backend.workers).view(2, 2)

    def losses(self, batch: Batch, counts: Counts | Tensor) -> dict[str, Tensor]:
        with self.context.backend.autocast():
            logits = self.prepared(batch.image).float().contiguous()
        first, terms = batch.labelled, []
        for half, (weighted, plain) in zip((slice(first), slice(first, None)), counts, strict=True):
            scores, target = logits[half], batch.target[half]
            terms.append(masked_cross_entropy(scores, target, self.class_weights) / weighted)
            terms.append(self._dice(scores, target) / plain)
        cross_entropy, dice, pseudo_cross_entropy, pseudo_dice = terms
        config = self.config
        pseudo = pseudo_cross_entropy + config.dice_weight * pseudo_dice
        total = cross_entropy + config.dice_weight * dice + config.consistency_weight * pseudo
        return {
            "total": total,
            "cross_entropy": cross_entropy,
            "dice": dice,
            "pseudo_labels": pseudo,
        }


class DistillConfig(StudentConfig):
    teacher: Uri | None = None
    """The saved segmentation model to distil into a small one."""

    def check(self) -> None:
        super().check()
        if not self.teacher or not self.unlabelled_megapixels:
            raise GeosemiError(
                "distill learns from a model's maps of the unlabelled imagery. Give --teacher a "
                "finished run, and --unlabelled-megapixels above 0."
            )


class Distill(StudentMethod[DistillConfig]):
    config_type = DistillConfig

    @staticmethod
    def make_teacher(config: DistillConfig, stages: Stages) -> Teacher:
        return stages.saved_teacher()

    @staticmethod
    def finish(config: DistillConfig, network: Segmenter | None, stages: Stages) -> Outcome:
        assert network
        return Outcome(network)
