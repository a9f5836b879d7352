"""UniMatch V2 (Yang et al., 2025): a fixed confidence threshold, and its strong augmentation."""

from typing import Annotated, ClassVar

import torch
from pydantic import Field
from torch import Tensor

from geosemi.methods.augment import blur, cutmix, shift_colours
from geosemi.methods.segmentation.consistency import (
    COLOUR_SHIFTED_SHARE,
    Consistency,
    ConsistencyConfig,
)
from geosemi.settings import Fraction

_CUTMIX_SHARE = _BLURRED_SHARE = 0.5
_CONTRAST = 0.5


class UniMatchConfig(ConsistencyConfig):
    TAKES_DEFAULT_ENCODER: ClassVar[bool] = True

    burn_in: Annotated[float, Field(ge=0, lt=1)] = 0
    threshold: Fraction = 0.95
    distribution_alignment: Fraction = 0


class UniMatch(Consistency):
    config_type = UniMatchConfig
    adaptive_threshold = False

    def strong_view(self, image: Tensor, valid: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        mean = image.mean(dim=(1, 2, 3), keepdim=True)
        change = torch.empty_like(mean).uniform_(-_CONTRAST, _CONTRAST)
        image = image + (image - mean) * change * (torch.rand_like(mean) < COLOUR_SHIFTED_SHARE)
        shifted = shift_colours(image, valid, self.config.colour_jitter, COLOUR_SHIFTED_SHARE)
        return cutmix(blur(shifted, _BLURRED_SHARE) * valid.unsqueeze(1), target, _CUTMIX_SHARE)
