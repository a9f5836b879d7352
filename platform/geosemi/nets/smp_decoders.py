"""The decoders of segmentation-models-pytorch, on any of our encoders. Import this late."""

from typing import Any

from segmentation_models_pytorch.decoders.deeplabv3.decoder import DeepLabV3PlusDecoder
from segmentation_models_pytorch.decoders.dpt.decoder import DPTDecoder
from segmentation_models_pytorch.decoders.segformer.decoder import SegformerDecoder
from segmentation_models_pytorch.decoders.upernet.decoder import UPerNetDecoder
from torch import Tensor, nn

from geosemi.nets.blocks import Decoder, Encoder, convolution, resize


class _SmpDecoder(Decoder):
    """Reads the levels from stride 4 on.

    The library's decoders expect two finer levels before those, and skip any without channels.
    """

    stride = 4
    smp: nn.Module

    def __init__(self, encoder: Encoder, width: int) -> None:
        super().__init__()
        self.channels = width
        self._first = sum(stride < 4 for stride in encoder.strides)
        self._strides = encoder.strides[self._first :]
        self.smp = self._build([0, 0, *encoder.channels[self._first :]])

    def _build(self, channels: list[int]) -> Any:
        raise NotImplementedError

    def _levels(self, features: list[Tensor]) -> list[Tensor]:
        levels = features[self._first :]
        batch, _, height, width = levels[0].shape
        return [levels[0].new_empty(batch, 0, height * 4, width * 4)] * 2 + levels

    def forward(self, features: list[Tensor]) -> Tensor:
        decoded: Tensor = self.smp(self._levels(features))
        return decoded


class DeepLabV3Plus(_SmpDecoder):
    coarsest = 16

    def _build(self, channels: list[int]) -> Any:
        return DeepLabV3PlusDecoder(channels, 5, self.channels, (6, 12, 18), 16, True, 0.1)

    def _levels(self, features: list[Tensor]) -> list[Tensor]:
        *finer, deepest = super()._levels(features)
        return [*finer, resize(deepest, [side // 16 for side in finer[0].shape[-2:]])]


class UPerNet(_SmpDecoder):
    def _build(self, channels: list[int]) -> Any:
        return UPerNetDecoder(channels, decoder_channels=self.channels)


class SegFormer(_SmpDecoder):
    def _build(self, channels: list[int]) -> Any:
        return SegformerDecoder(channels, segmentation_channels=self.channels)


class DPT(_SmpDecoder):
    """Reads a pyramid, or four blocks of a transformer."""

    stride = 2

    def __init__(self, encoder: Encoder, width: int) -> None:
        super().__init__(encoder, width)
        self.coarsest = 2 << len(self._strides)
        self.output = convolution(width, width)

    def _build(self, channels: list[int]) -> Any:
        widths = [max(1, 3 * self.channels // 4) << level for level in range(len(self._strides))]
        return DPTDecoder(channels[2:], self._strides, False, "ignore", widths, self.channels)

    def forward(self, features: list[Tensor]) -> Tensor:
        levels = features[self._first :]
        decoded: Tensor = self.output(self.smp(levels, [None] * len(levels)))
        return decoded


DECODERS = {"deeplabv3plus": DeepLabV3Plus, "upernet": UPerNet, "segformer": SegFormer, "dpt": DPT}
