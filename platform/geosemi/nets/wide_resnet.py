"""Wide ResNet (Zagoruyko and Komodakis, 2016), with JEM's leaky units and no dropout."""

from torch import Tensor, nn
from torch.nn import functional

from geosemi.nets.blocks import Encoder

_STEM_CHANNELS = 16
_LEAK = 0.2
_DETAIL_BLOCK = 4


def boost_detail(image: Tensor, gain: float) -> Tensor:
    """Add each pixel's difference from its block's mean: amplified if faint, bounded if strong.

    Forest, pasture and water differ in textures of a few grey levels, which colour would drown.
    """
    height, width = image.shape[-2:]
    means = functional.avg_pool2d(image, _DETAIL_BLOCK, ceil_mode=True)
    coarse = functional.interpolate(means, scale_factor=_DETAIL_BLOCK)[..., :height, :width]
    return image + (gain * (image - coarse)).atan()


def _activation(channels: int, norm: bool) -> nn.Module:
    if norm:
        return nn.Sequential(nn.BatchNorm2d(channels), nn.LeakyReLU(_LEAK, inplace=True))
    return nn.LeakyReLU(_LEAK)


class _Block(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int, norm: bool) -> None:
        super().__init__()
        self.residual = nn.Sequential(
            _activation(inputs, norm),
            nn.Conv2d(inputs, outputs, 3, stride, padding=1, bias=not norm),
            _activation(outputs, norm),
            nn.Conv2d(outputs, outputs, 3, padding=1, bias=not norm),
        )
        unchanged = (inputs, stride) == (outputs, 1)
        self.shortcut = nn.Identity() if unchanged else nn.Conv2d(inputs, outputs, 1)
        self._stride = stride

    def forward(self, x: Tensor) -> Tensor:
        # On CPUs, the gradient of a strided 1 x 1 convolution of few channels corrupts memory.
        skipped = x[..., :: self._stride, :: self._stride]
        output: Tensor = self.residual(x) + self.shortcut(skipped)
        return output


class WideResNet(Encoder):
    def __init__(
        self, bands: int, depth: int, width: int, fold: int, norm: bool, detail: float
    ) -> None:
        """WRN-28-10 has a depth of 28 and a width of 160.

        Squares of `fold` pixels enter as channels, which divides the work by its square.
        """
        super().__init__()
        self._fold, self._detail = fold, detail
        channels = min(_STEM_CHANNELS * fold, width) if fold > 1 else _STEM_CHANNELS
        layers: list[nn.Module] = [nn.Conv2d(bands * fold**2, channels, 3, padding=1)]
        for stage in range(3):
            for block in range((depth - 4) // 6):
                stride = 2 if stage and not block else 1
                layers.append(_Block(channels, channels := width << stage, stride, norm))
        self.layers = nn.Sequential(*layers, _activation(channels, norm))
        self.channels, self.strides = [channels], [4 * fold]

    def forward(self, image: Tensor) -> list[Tensor]:
        if self._detail:
            image = boost_detail(image, self._detail)
        if extra := -image.shape[-1] % self._fold:
            image = functional.pad(image, (0, extra, 0, extra), mode="replicate")
        return [self.layers(functional.pixel_unshuffle(image, self._fold))]
