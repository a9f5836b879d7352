"""MixMatch (Berthelot et al., 2019): sharpened guesses, mixed up with the labelled patches."""

from typing import Annotated

import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat
from torch import Tensor
from torch.nn import functional

from geosemi.methods.augment import apply_d4, warp
from geosemi.methods.base import Batch
from geosemi.methods.classification.base import ClassificationConfig, ClassificationMethod, Counts

_VIEWS = 2
_VIEW_SHIFT = 0.125


class MixMatchConfig(ClassificationConfig):
    consistency_weight: NonNegativeFloat = 75
    sharpening: Annotated[float, Field(ge=0.05, le=1)] = 0.5
    """Temperature that sharpens MixMatch's guessed labels."""
    mixup: PositiveFloat = 0.75
    """Mixup's alpha: both parameters of the beta distribution."""


def guess(logits_vbk: Tensor, temperature: float) -> Tensor:
    """Average the views' probabilities, and sharpen them with `temperature`."""
    return (logits_vbk.log_softmax(dim=2).logsumexp(dim=0) / temperature).softmax(dim=1)


def mix(image: Tensor, target: Tensor, concentration: float) -> tuple[Tensor, Tensor]:
    """Apply mixup to each row with a random other one, keeping at least half of the row."""
    both = image.new_full((len(image), 1), concentration)
    own = torch.distributions.Beta(both, both, validate_args=False).sample()
    other = torch.minimum(own, 1 - own)
    partner = torch.rand(len(image), device=image.device).argsort()
    return image.lerp(image[partner], other[..., None, None]), target.lerp(target[partner], other)


class MixMatch(ClassificationMethod[MixMatchConfig]):
    config_type = MixMatchConfig

    def losses(self, batch: Batch, counts: Counts) -> dict[str, Tensor]:
        count, config, backend = batch.labelled, self.config, self.context.backend
        views = batch.image[count:].repeat(_VIEWS, 1, 1, 1)
        d4s = torch.randint(8, (len(views),), device=views.device)
        views = warp(apply_d4(views, d4s), _VIEW_SHIFT)
        with torch.no_grad(), backend.autocast():
            guesses = guess(self.student(views).unflatten(0, (_VIEWS, -1)), config.sharpening)
        classes = torch.arange(guesses.shape[1], device=views.device)
        labels = (batch.target[:count].view(-1, 1) == classes).float()
        image, target = mix(
            torch.cat([config.augment(batch.image[:count]), views]),
            torch.cat([labels, guesses.repeat(_VIEWS, 1)]),
            config.mixup,
        )
        with backend.autocast():
            logits = self.prepared(image)
        costs = functional.cross_entropy(logits[:count], target[:count], reduction="none")
        cross_entropy = costs @ (labels @ self.class_weights) / counts.labels
        errors = (logits[count:].softmax(dim=1) - target[count:]).square().mean(dim=1)
        consistency = errors.sum() / (_VIEWS * counts.labelled)
        weight = config.consistency_weight * (batch.step + 1) / self.context.steps
        total = cross_entropy + weight * consistency
        return {"total": total, "cross_entropy": cross_entropy, "consistency": consistency}
