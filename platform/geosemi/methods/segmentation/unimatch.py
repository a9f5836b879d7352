"""UniMatch V2 (Yang et al., 2025): a fixed confidence threshold, and its strong augmentation."""

from dataclasses import dataclass
from typing import Annotated, ClassVar

import torch
from pydantic import Field
from torch import Tensor
from torch.nn import functional

from datasets_ingest.schema.legend import NODATA
from geosemi.losses.cross_entropy import masked_cross_entropy
from geosemi.methods.augment import blur, cutmix, dropout_scales, shift_colours
from geosemi.methods.base import Batch
from geosemi.methods.segmentation.base import Counts
from geosemi.methods.segmentation.consistency import (
    COLOUR_SHIFTED_SHARE,
    Consistency,
    ConsistencyConfig,
)
from geosemi.settings import Fraction

_CUTMIX_SHARE = _BLURRED_SHARE = 0.5
_CONTRAST = 0.5


_BOXES = (0.02, 0.4), (0.3, 1 / 0.3)  # of CutMix: the share of the window, and height to width


class UniMatchConfig(ConsistencyConfig):
    TAKES_DEFAULT_ENCODER: ClassVar[bool] = True

    burn_in: Annotated[float, Field(ge=0, lt=1)] = 0
    threshold: Fraction = 0.95
    distribution_alignment: Fraction = 0


@dataclass(frozen=True)
class _Views(Batch):
    """The labelled windows, then each strong view with its pseudo-labels."""

    scales: Tensor  # (B, channels, 1, 1): the dropout of all of the encoder's levels


class UniMatch(Consistency):
    """All that is random is drawn before the batch is split, so --accumulate changes nothing."""

    config_type = UniMatchConfig
    adaptive_threshold = False

    def step(self, batch: Batch) -> dict[str, Tensor]:
        return super().step(self._with_views(batch) if self._teaches(batch) else batch)

    @torch.no_grad()
    def _with_views(self, batch: Batch) -> _Views:
        first = batch.labelled
        image, valid, labels = batch.image[first:], batch.valid[first:], []
        passes = (tensor.chunk(self.config.accumulate) for tensor in (image, valid))
        for part, its_valid in zip(*passes, strict=True):
            with self.context.backend.autocast():
                logits = self.predictor(part)
            labels.append(self._labeller(logits, its_valid))
        target = torch.cat(labels).masked_fill(~valid, NODATA)
        views = [self.strong_view(image, valid, target) for _ in range(self.config.views)]
        image, target = map(
            torch.cat, zip((batch.image[:first], batch.target[:first]), *views, strict=True)
        )
        pairs, channels = first * (len(views) == 2), max(self.student.encoder.channels)
        return _Views(
            batch.step, first, image, target, dropout_scales(image, first, pairs, channels)
        )

    def count(self, batch: Batch) -> Counts:
        """Count one strong view, which is what an auxiliary task sees."""
        two = 2 * batch.labelled
        return super().count(
            Batch(batch.step, batch.labelled, batch.image[:two], batch.target[:two])
        )

    def losses(self, batch: Batch, counts: Counts) -> dict[str, Tensor]:
        if not isinstance(batch, _Views):
            return super().losses(batch, counts)

        def drop(features: Tensor) -> Tensor:
            # An auxiliary task may add altered windows, which get no dropout.
            added = (0, 0, 0, 0, 0, 0, 0, len(features) - len(batch.scales))
            scales = functional.pad(batch.scales[:, : features.shape[1]], added, value=1)
            return features * scales.to(features.dtype)

        first, image = batch.labelled, batch.image
        logits, terms = self.forward(image, len(image), batch.valid[: 2 * first], counts, drop)
        total = masked_cross_entropy(
            self.student.to_pixels(logits[first:], image), batch.target[first:]
        )
        consistency = total / (self.config.views * counts.valid_unlabelled)
        return self._with_labelled(logits[:first], batch, counts, consistency, terms)

    def strong_view(self, image: Tensor, valid: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        mean = image.mean(dim=(1, 2, 3), keepdim=True)
        change = torch.empty_like(mean).uniform_(-_CONTRAST, _CONTRAST)
        image = image + (image - mean) * change * (torch.rand_like(mean) < COLOUR_SHIFTED_SHARE)
        shifted = shift_colours(image, valid, self.config.colour_jitter, COLOUR_SHIFTED_SHARE)
        area, aspect = (image.new_empty(len(image)).uniform_(*span) for span in _BOXES)
        sides = torch.stack([area * aspect, area / aspect], dim=1).sqrt().clamp(max=1)
        return cutmix(
            blur(shifted, _BLURRED_SHARE) * valid.unsqueeze(1), target, _CUTMIX_SHARE, sides
        )
