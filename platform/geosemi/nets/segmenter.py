"""The network that a saved model holds, and BerundaNet around it."""

from typing import Literal

from torch import Tensor, nn

from datasets_ingest.documents import Record
from geosemi.nets.unet import UNet


class NetworkSpec(Record):
    """All that is needed to build the network again."""

    backbone: Literal["unet"] = "unet"
    width: int
    bands: int
    classes: int


class Segmenter(nn.Module):
    """(B, bands, H, W) -> logits (B, classes, H, W)."""

    def __init__(self, spec: NetworkSpec) -> None:
        super().__init__()
        self.spec = spec
        self.backbone = UNet(spec.bands, spec.width)
        self.head = nn.Conv2d(spec.width, spec.classes, 1)

    def forward(self, image: Tensor) -> Tensor:
        logits: Tensor = self.head(self.backbone(image))
        return logits


class BerundaLate(nn.Module):
    """Two tasks that share everything but their last convolution."""

    def __init__(self, segmenter: Segmenter, auxiliary_channels: int) -> None:
        super().__init__()
        self.segmenter = segmenter
        self.auxiliary_head = nn.Conv2d(segmenter.spec.width, auxiliary_channels, 1)

    def forward(self, image: Tensor, labelled: int) -> tuple[Tensor, Tensor]:
        """Class logits of the first `labelled` images, and the auxiliary output of all."""
        features = self.segmenter.backbone(image)
        return self.segmenter.head(features[:labelled]), self.auxiliary_head(features)
