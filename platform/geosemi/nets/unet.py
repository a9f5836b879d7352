"""U-Net (Ronneberger et al., 2015), with padded convolutions and batch normalisation."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from geosemi.nets.blocks import Decoder, Encoder, convolutions


class UNetEncoder(Encoder):
    def __init__(self, bands: int, width: int) -> None:
        super().__init__()
        self.strides = (1, 2, 4, 8, 16)
        self.channels = [width * stride for stride in self.strides]
        self.down = nn.ModuleList(
            convolutions(inputs, outputs, outputs)
            for inputs, outputs in pairwise([bands, *self.channels])
        )

    def forward(self, image: Tensor) -> list[Tensor]:
        features: list[Tensor] = []
        for block in self.down:
            features.append(block(functional.max_pool2d(features[-1], 2) if features else image))
        return features


class UNetDecoder(Decoder):
    def __init__(self, encoder: Encoder, width: int) -> None:
        super().__init__()
        *skipped, deepest = encoder.channels
        widths = [width * min(stride, 8) for stride in reversed(encoder.strides[:-1])]
        self.channels, self.stride = widths[-1], encoder.strides[0]
        self.enlarge = nn.ModuleList(
            nn.ConvTranspose2d(*pair, 2, stride=2) for pair in pairwise([deepest, *widths])
        )
        self.up = nn.ModuleList(
            convolutions(skip + outputs, outputs, outputs)
            for skip, outputs in zip(reversed(skipped), widths, strict=True)
        )

    def forward(self, features: list[Tensor]) -> Tensor:
        x, *skips = reversed(features)
        for skip, enlarge, block in zip(skips, self.enlarge, self.up, strict=True):
            x = block(torch.cat([skip, enlarge(x)], dim=1))
        return x
