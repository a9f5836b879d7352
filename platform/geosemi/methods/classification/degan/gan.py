"""A semi-supervised GAN's three networks (Li et al., 2022), for patches of any side.

The paper states their shapes at 256 px. The kernels and strides that give them are ours.
"""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn

from geosemi.nets.blocks import Encoder, resize
from geosemi.nets.classifier import Upsampling

NOISE = 100
_LEAK = 0.2
_SEED_GRID, _LAST_GRID = 4, 8
_NARROWEST = 16
_WIDTH_SHARES = (1 / 6, 1 / 4, 1 / 3, 1 / 3, 2 / 3, 2 / 3, 1, 1, 1, 1)
_KERNELS = (5, 3, 3, 3, 3, 3, 3, 3, 1, 1)
_HALVING_LAYERS = (0, 1, 4, 2, 6, 3, 5)  # a larger patch uses more of them
_UNPADDED_LAYER = 7
_LOG_DEVIATIONS = (-5, 2)


def _halvings(side: int, grid: int) -> int:
    return max(0, round(math.log2(side / grid)))


def _unit(convolution: nn.Conv2d | nn.ConvTranspose2d) -> list[nn.Module]:
    return [convolution, nn.BatchNorm2d(convolution.out_channels), nn.LeakyReLU(_LEAK, True)]


def _doubling(inputs: int, outputs: int, bias: bool) -> nn.ConvTranspose2d:
    """Build a transposed convolution that starts as bilinear upsampling, against checkerboard
    artefacts.
    """
    layer = nn.ConvTranspose2d(inputs, outputs, 4, 2, 1, bias=bias)
    tent = torch.tensor([0.25, 0.75, 0.75, 0.25])
    layer.weight.data = torch.randn(inputs, outputs, 1, 1) / (2 * inputs**0.5) * tent.outer(tent)
    return layer


class _ResizeConv(nn.Conv2d):
    """Doubles the size by repeating pixels, then convolves (Odena et al., 2016).

    Every output pixel gets the same weights, so there is no checkerboard, and no frame of zeros.
    """

    def __init__(self, inputs: int, outputs: int, bias: bool) -> None:
        super().__init__(inputs, outputs, 3, padding=1, bias=bias, padding_mode="replicate")

    def forward(self, input: Tensor) -> Tensor:
        return super().forward(nn.functional.interpolate(input, scale_factor=2))


def _pyramid(side: int, width: int) -> list[int]:
    """List the generator's channels, from its 4 x 4 maps to the last before the image."""
    levels = range(max(1, _halvings(side, _SEED_GRID)))
    return [max(min(width, _NARROWEST), width >> level) for level in levels]


class Discriminator(Encoder):
    """Ten convolutions. A side of 8 times a power of two gives maps of 6 x 6."""

    def __init__(self, bands: int, side: int, width: int) -> None:
        super().__init__()
        halving = _HALVING_LAYERS[: _halvings(side, _LAST_GRID)]
        layers, channels = [], bands
        for index, (share, kernel) in enumerate(zip(_WIDTH_SHARES, _KERNELS, strict=True)):
            inputs, channels = channels, max(min(width, _NARROWEST), round(share * width))
            stride, padding = 1 + (index in halving), kernel // 2 * (index != _UNPADDED_LAYER)
            layers += _unit(nn.Conv2d(inputs, channels, kernel, stride, padding, bias=False))
        self.layers = nn.Sequential(*layers)
        self.channels, self.strides = [width], [2 ** len(halving)]

    def forward(self, image: Tensor) -> list[Tensor]:
        return [self.layers(image)]

    def layer_means(self, image: Tensor) -> list[Tensor]:
        """Return (B, channels) for each of the ten layers."""
        means = []
        for layer in self.layers:
            image = layer(image)
            if isinstance(layer, nn.LeakyReLU):
                means.append(image.mean(dim=(2, 3), dtype=torch.float32))
        return means


class Generator(nn.Module):
    """The paper's FGN, which maps noise (B, NOISE) through 4 x 4 maps to patches from -1 to 1."""

    def __init__(
        self, bands: int, side: int, width: int, upsampling: Upsampling = "transposed"
    ) -> None:
        super().__init__()
        self._side, channels = side, _pyramid(side, width)
        double = _ResizeConv if upsampling == "resize" else _doubling
        self.expand = nn.Linear(NOISE, width * _SEED_GRID**2, bias=False)
        layers: list[nn.Module] = [nn.BatchNorm2d(width), nn.LeakyReLU(_LEAK, True)]
        for inputs, outputs in pairwise(channels):
            layers += _unit(double(inputs, outputs, bias=False))
        self.layers = nn.Sequential(*layers, double(channels[-1], bands, bias=True))

    def forward(self, noise: Tensor) -> Tensor:
        seed = self.expand(noise).unflatten(1, (_SEED_GRID, _SEED_GRID, -1)).permute(0, 3, 1, 2)
        return resize(self.layers(seed).float().tanh(), (self._side, self._side))


class DiversityNetwork(nn.Module):
    """The paper's DEN, the generator's mirror, which infers a Gaussian over a patch's noise."""

    def __init__(self, bands: int, side: int, width: int) -> None:
        super().__init__()
        channels = _pyramid(side, width)[::-1]
        self._side = _SEED_GRID << len(channels)
        layers = []
        for inputs, outputs in pairwise([bands, *channels]):
            layers += _unit(nn.Conv2d(inputs, outputs, 4, 2, 1, bias=False))
        self.layers = nn.Sequential(*layers)
        self.head = nn.Linear(width * _SEED_GRID**2, 2 * NOISE)

    def forward(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the log standard deviation, (B, NOISE) each."""
        image = resize(image, (self._side, self._side))
        maps = self.layers(image.contiguous(memory_format=torch.channels_last))
        mean, log_deviation = self.head(maps.permute(0, 2, 3, 1).flatten(1)).float().chunk(2, dim=1)
        return mean, log_deviation.clamp(*_LOG_DEVIATIONS)
