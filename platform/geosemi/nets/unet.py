"""U-Net (Ronneberger et al., 2015), with padded convolutions and batch normalisation."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

_POOLINGS = 4


def _double_convolution(inputs: int, outputs: int) -> nn.Sequential:
    layers: list[nn.Module] = []
    for channels in (inputs, outputs):
        convolution = nn.Conv2d(channels, outputs, 3, padding=1, bias=False)
        layers += [convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True)]
    return nn.Sequential(*layers)


class UNet(nn.Module):
    """(B, bands, H, W) -> features (B, width, H, W), for any H and W."""

    def __init__(self, bands: int, width: int) -> None:
        super().__init__()
        widths = [width << level for level in range(_POOLINGS + 1)]
        rising = list(pairwise(reversed(widths)))
        self.down = nn.ModuleList(_double_convolution(*pair) for pair in pairwise([bands, *widths]))
        self.enlarge = nn.ModuleList(nn.ConvTranspose2d(*pair, 2, stride=2) for pair in rising)
        self.up = nn.ModuleList(_double_convolution(*pair) for pair in rising)

    def forward(self, image: Tensor) -> Tensor:
        height, width = image.shape[-2:]
        below, right = -height % 2**_POOLINGS, -width % 2**_POOLINGS
        x = functional.pad(image, (0, right, 0, below)) if below or right else image
        skips: list[Tensor] = []
        for block in self.down:
            x = block(functional.max_pool2d(x, 2) if skips else x)
            skips.append(x)
        skips.pop()
        for enlarge, block in zip(self.enlarge, self.up, strict=True):
            x = block(torch.cat([skips.pop(), enlarge(x)], dim=1))
        return x[..., :height, :width] if below or right else x
