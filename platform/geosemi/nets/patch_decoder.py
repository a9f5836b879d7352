"""A decoder from a small feature map to a patch."""

from torch import Tensor, nn
from torch.nn import functional

from geosemi.nets.blocks import resize

GRID = 4
_NARROWEST = 16


class PatchDecoder(nn.Module):
    def __init__(self, channels: int, bands: int, side: int) -> None:
        super().__init__()
        self._side, size, layers = side, GRID, list[nn.Module]()
        while 4 * size < side:
            narrower = max(_NARROWEST, channels // 2)
            layers += [nn.Upsample(scale_factor=2), *_convolution(channels, narrower)]
            channels, size = narrower, 2 * size
        layers += [*_convolution(channels, channels), nn.Conv2d(channels, 16 * bands, 3, padding=1)]
        self.layers = nn.Sequential(*layers, nn.PixelShuffle(4))

    def forward(self, features: Tensor) -> Tensor:
        image = self.layers(functional.adaptive_avg_pool2d(features, GRID))
        return resize(image.float(), (self._side, self._side))


def _convolution(inputs: int, outputs: int) -> list[nn.Module]:
    return [nn.Conv2d(inputs, outputs, 3, padding=1), nn.LeakyReLU(0.2, inplace=True)]
