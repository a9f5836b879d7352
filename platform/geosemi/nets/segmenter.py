"""The network that a saved model holds: an encoder, a decoder and a head."""

from collections.abc import Callable, Sequence
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from datasets_ingest.storage.documents import Record
from geosemi.nets.blocks import Decoder, Encoder, resize
from geosemi.nets.dpt import PlainDpt
from geosemi.nets.fpn import DetailDecoder, FpnDecoder, FpnEncoder
from geosemi.nets.segnet import SegNetDecoder, SegNetEncoder
from geosemi.nets.unet import UNetDecoder, UNetEncoder

Backbone = Literal[
    "unet",
    "segnet",
    "fpn",
    "fpn-detail",
    "deeplabv3plus",
    "upernet",
    "segformer",
    "dpt",
    "dpt-plain",
]
Perturb = Callable[[Tensor], Tensor]  # is applied to each of the encoder's feature maps

# Any other architecture has the encoder of `fpn`, and a decoder of segmentation-models-pytorch.
_ENCODERS: dict[str, Callable[[int, int], Encoder]] = {"unet": UNetEncoder, "segnet": SegNetEncoder}
_DECODERS: dict[str, Callable[[Encoder, int], Decoder]] = {
    "unet": UNetDecoder,
    "segnet": SegNetDecoder,
    "fpn": FpnDecoder,
    "fpn-detail": DetailDecoder,
    "dpt-plain": PlainDpt,
}


class NetworkSpec(Record):
    """All that is needed to build the network again."""

    backbone: Backbone = "unet"
    width: int
    encoder: str | None = None  # a timm name, in place of the backbone's own
    encoder_stride: int = 32
    bands: int
    classes: int

    @property
    def reads_tokens(self) -> bool:
        return self.backbone in ("dpt", "dpt-plain")


class Segmenter(nn.Module):
    """Maps (B, bands, H, W) to logits (B, classes, H, W), for any H and W."""

    def __init__(self, spec: NetworkSpec) -> None:
        super().__init__()
        self.spec = spec
        self.encoder = _make_encoder(spec)
        self.decoder = self.make_decoder()
        self.head = self.make_head(spec.classes)

    def make_decoder(self) -> Decoder:
        if kind := _DECODERS.get(self.spec.backbone):
            return kind(self.encoder, self.spec.width)
        from geosemi.nets.smp_decoders import DECODERS

        return DECODERS[self.spec.backbone](self.encoder, self.spec.width)

    def make_head(self, outputs: int) -> nn.Conv2d:
        kernel = self.decoder.head_kernel
        return nn.Conv2d(self.decoder.channels, outputs, kernel, padding=kernel // 2)

    def forward(
        self, image: Tensor, perturb: Perturb | None = None, coarse: bool = False
    ) -> Tensor:
        """Compute the logits. `coarse` leaves the logits on the decoder's grid."""
        logits = self.trim(self.head(self.decoder(self.encode(image, perturb))), image)
        return logits if coarse else self.to_pixels(logits, image)

    def encode(self, image: Tensor, perturb: Perturb | None) -> list[Tensor]:
        stride = max(self.encoder.strides[-1], self.decoder.coarsest)
        # Batch normalisation cannot learn from one window that has shrunk to one pixel.
        least = 2 * stride if self.training and self.spec.encoder else stride
        below, right = (max(least - side, -side % stride) for side in image.shape[-2:])
        if below or right:
            image = functional.pad(image, (0, right, 0, below))
        features = self.encoder(image := image.contiguous(memory_format=torch.channels_last))
        features = [perturb(f) if perturb and f.is_floating_point() else f for f in features]
        return [image, *features] if self.decoder.reads_image else features

    def trim(self, maps: Tensor, image: Tensor) -> Tensor:
        """Crop the padding of `encode` from a head's output."""
        return _crop(maps, [-(-side // self.decoder.stride) for side in image.shape[-2:]])

    def to_pixels(self, maps: Tensor, image: Tensor) -> Tensor:
        """Upsample from the decoder's grid to the image's."""
        enlarged = resize(maps, [side * self.decoder.stride for side in maps.shape[-2:]])
        return _crop(enlarged, image.shape[-2:])


def _crop(maps: Tensor, size: Sequence[int]) -> Tensor:
    return maps if maps.shape[-2:] == tuple(size) else maps[..., : size[0], : size[1]]


def _make_encoder(spec: NetworkSpec) -> Encoder:
    if not spec.encoder:
        return _ENCODERS.get(spec.backbone, FpnEncoder)(spec.bands, spec.width)
    from geosemi.nets.timm_encoder import TimmEncoder

    encoder = TimmEncoder(spec.encoder, spec.bands, spec.encoder_stride, tokens=spec.reads_tokens)
    if spec.backbone == "dpt-plain" and encoder.patch:  # so that the image is not resized
        encoder.strides = [encoder.patch] * len(encoder.strides)
    return encoder
