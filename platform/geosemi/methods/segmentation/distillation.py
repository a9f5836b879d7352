"""A network that learns from the labels, and from a fixed teacher's maps of unlabelled imagery."""

import logging
from dataclasses import replace
from typing import TypeVar

import torch
from pydantic import NonNegativeFloat
from torch import Tensor, nn

from datasets_ingest.errors import GeosemiError
from datasets_ingest.schema.legend import NODATA, UNLABELLED
from datasets_ingest.schema.manifest import Bands
from geosemi.losses.cross_entropy import labelled_weight, masked_cross_entropy
from geosemi.losses.dice import dice_loss
from geosemi.methods.augment import cutmix, shift_colours
from geosemi.methods.base import Batch, Fit, Run, State
from geosemi.methods.data import Data, Window
from geosemi.methods.segmentation.base import Counts, SegmentationConfig, SegmentationMethod
from geosemi.methods.segmentation.consistency import (
    COLOUR_SHIFTED_SHARE,
    CUTMIX_SHARE,
    StrongViewConfig,
)
from geosemi.nets.ensemble import segmenter_of
from geosemi.samples import WINDOW, PseudoLabels
from geosemi.settings import Uri

logger = logging.getLogger(__name__)


class StudentConfig(StrongViewConfig, SegmentationConfig):
    dice_weight: NonNegativeFloat = 1
    """Weight of the Dice loss, which is added to the cross-entropy."""
    unlabelled_megapixels: NonNegativeFloat = 16
    """Maximum unlabelled imagery that the teacher maps, as pseudo-labels. 0 uses none."""

    def unused(self) -> dict[str, str]:
        needless = () if self.unlabelled_megapixels else StrongViewConfig.fields()
        return super().unused() | dict.fromkeys(needless, "--unlabelled-megapixels is 0")


Config = TypeVar("Config", bound=StudentConfig)


def pseudo_label(
    config: StudentConfig, data: Data, run: Run, teacher: nn.Module, bands: Bands
) -> PseudoLabels | int:
    """Map some unlabelled imagery, normalised by `bands`. Without any, return 0 for the loop."""
    if not config.unlabelled_megapixels:
        return 0
    unlabelled = data.windows("unlabeled", config.unlabelled_megapixels)._replace(bands=bands)
    if not unlabelled.windows:
        logger.info("There are no unlabelled images, so there are no pseudo-labels.")
        return 0

    def compute() -> State:
        maps = run.map("Pseudo-label", unlabelled, teacher, _classify)
        return {"labels": maps}

    labels = run.cached("pseudo-labels", compute)["labels"]
    return PseudoLabels(unlabelled.windows, [each.numpy() for each in labels])


def _classify(logits: Tensor, window: Window) -> Tensor:
    _, classes = logits.max(dim=0)
    return classes.byte().masked_fill(window.target == NODATA, UNLABELLED).cpu()


class StudentMethod(SegmentationMethod[Config]):
    """A batch's second half, if it has one, holds the teacher's classes as its targets."""

    uses_unlabelled = False  # only with pseudo-labels
    least_window = WINDOW

    def step(self, batch: Batch) -> dict[str, Tensor]:
        return super().step(self._strong_view(batch))

    def _strong_view(self, batch: Batch) -> Batch:
        first = batch.labelled
        if len(batch.image) == first:
            return batch
        shifted = shift_colours(
            batch.image[first:],
            batch.valid[first:],
            self.config.colour_jitter,
            COLOUR_SHIFTED_SHARE,
        )
        image, target = cutmix(shifted, batch.target[first:], CUTMIX_SHARE)
        return replace(
            batch,
            image=torch.cat([batch.image[:first], image]),
            target=torch.cat([batch.target[:first], target]),
        )

    def count(self, batch: Batch) -> Counts:
        """Count the pseudo-labels, weighted by class, in place of the valid unlabelled pixels."""
        pseudo = labelled_weight(batch.target[batch.labelled :], self.class_weights)
        least = 1 / self.context.backend.workers
        return super().count(batch)._replace(valid_unlabelled=self._mean(pseudo).clamp(min=least))

    def _mean(self, value: Tensor) -> Tensor:
        return self.context.backend.sum(value) / self.context.backend.workers

    def losses(self, batch: Batch, counts: Counts) -> dict[str, Tensor]:
        with self.context.backend.autocast():
            logits = self.prepared(batch.image).float().contiguous()
        config, first = self.config, batch.labelled

        def terms(half: slice, labels: Tensor) -> tuple[Tensor, Tensor]:
            scores, target = logits[half], batch.target[half]
            dice = dice_loss(scores, target, self._mean) / config.accumulate
            return masked_cross_entropy(scores, target, self.class_weights) / labels, dice

        cross_entropy, dice = terms(slice(first), counts.labels)
        pseudo_entropy, pseudo_dice = terms(slice(first, None), counts.valid_unlabelled)
        pseudo = pseudo_entropy + config.dice_weight * pseudo_dice
        total = cross_entropy + config.dice_weight * dice + config.consistency_weight * pseudo
        return {"total": total, "cross_entropy": cross_entropy, "dice": dice, "consistency": pseudo}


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

    @classmethod
    def fit(cls, config: DistillConfig, data: Data, run: Run) -> Fit:
        teacher = run.pretrained.teacher
        assert teacher
        labels = pseudo_label(config, data, run, *teacher)
        network = segmenter_of(teacher.module)
        spec = config.network_spec(len(data.bands.names), len(data.legend.classes))
        is_alike = network and network.spec == spec and teacher.bands == data.bands
        start = network.state_dict() if network and is_alike else None
        return run.train("", cls, config, data, labels, start)
