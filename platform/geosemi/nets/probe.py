"""A linear classifier on a frozen encoder's features."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from datasets_ingest.storage.documents import Record
from geosemi.nets.blocks import Weights, resize

if TYPE_CHECKING:
    from geosemi.nets.timm_encoder import TimmEncoder


class ProbeSpec(Record):
    encoder: str
    bands: tuple[int, ...]  # the positions of those that the encoder sees
    zoom: float  # the image is enlarged by this, so that the features lie closer together
    classes: int


def frozen_encoder(name: str, bands: int, weights: Weights | None = None) -> "TimmEncoder":
    """Build an encoder with all of its levels, or four blocks of a transformer."""
    from geosemi.nets.timm_encoder import TimmEncoder

    return TimmEncoder(name, bands, 32, weights, tokens=True)


class Probe(nn.Module):
    """Maps (B, bands, H, W) to logits (B, classes, H, W), for any H and W."""

    def __init__(self, spec: ProbeSpec, encoder: Any = None) -> None:
        """`encoder` is a `frozen_encoder` with its weights. Without one, all are random."""
        super().__init__()
        self.spec = spec
        self.encoder: TimmEncoder = encoder or frozen_encoder(spec.encoder, len(spec.bands))
        self.head = nn.Conv2d(sum(self.encoder.channels), spec.classes, 1)
        self.eval().requires_grad_(False)

    def features(self, image: Tensor) -> Tensor:
        """Return all levels of the encoder on one grid, which covers the image exactly."""
        cell = self.encoder.patch or 16
        grid = [max(2, round(self.spec.zoom * side / cell)) for side in image.shape[-2:]]
        photo = image[:, self.spec.bands] * self.encoder.scale + self.encoder.shift
        levels = self.encoder.levels(resize(photo, [cell * side for side in grid]))
        pool = nn.AdaptiveAvgPool2d((grid[0], grid[1]))  # slow, even where it has nothing to do
        pooled = (level if [*level.shape[-2:]] == grid else pool(level) for level in levels)
        return torch.cat([*pooled], dim=1)

    def forward(self, image: Tensor) -> Tensor:
        features = self.features(image)
        with torch.autocast(image.device.type, enabled=False):  # the features are not centred
            return resize(self.head(features.float()), image.shape[-2:])
