"""A light feature pyramid (after Lin et al., 2017), and one with a branch at full resolution."""

from itertools import pairwise

from torch import Tensor, nn
from torch.nn import functional

from geosemi.nets.blocks import Decoder, Encoder, convolution, resize

_FINEST_STRIDE = 4


class _Residual(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.branch = convolution(channels, channels)

    def forward(self, x: Tensor) -> Tensor:
        branch: Tensor = self.branch(x)
        return x + branch


class FpnEncoder(Encoder):
    def __init__(self, bands: int, width: int) -> None:
        super().__init__()
        self.bands, self.strides = bands, (2, 4, 8, 16)
        self.channels = (-(-width // 2), width, 2 * width, 3 * width)
        self.down = nn.ModuleList(
            nn.Sequential(
                convolution(inputs, outputs, stride=2), *(_Residual(outputs) for _ in range(depth))
            )
            for (inputs, outputs), depth in zip(
                pairwise([bands, *self.channels]), (0, 1, 2, 2), strict=True
            )
        )

    def forward(self, x: Tensor) -> list[Tensor]:
        return [x := block(x) for block in self.down]


class FpnDecoder(Decoder):
    def __init__(self, encoder: Encoder, width: int) -> None:
        super().__init__()
        self.channels, self.stride = width, max(_FINEST_STRIDE, encoder.strides[0])
        levels = zip(encoder.channels, encoder.strides, strict=True)
        used = [channels for channels, stride in levels if stride >= _FINEST_STRIDE]
        self.lateral = nn.ModuleList(convolution(channels, width, 1) for channels in reversed(used))
        self.merge = nn.ModuleList(convolution(width, width) for _ in used[1:])

    def forward(self, features: list[Tensor]) -> Tensor:
        levels = zip(self.lateral, reversed(features), strict=False)
        projected: list[Tensor] = [lateral(feature) for lateral, feature in levels]
        x, *finer = projected
        for level, merge in zip(finer, self.merge, strict=True):
            x = merge(level + functional.interpolate(x, level.shape[-2:]))
        return x


class DetailDecoder(Decoder):
    """Refines the pyramid's output with a few channels at half, then at full resolution."""

    reads_image = True

    def __init__(self, encoder: Encoder, width: int) -> None:
        super().__init__()
        self.channels = channels = -(-width // 2)
        self.pyramid = FpnDecoder(encoder, width)
        self.reduce = nn.Conv2d(width, channels, 1)
        finest = encoder.channels[0]
        self.lateral = nn.Identity() if finest == channels else nn.Conv2d(finest, channels, 1)
        self.merge = convolution(channels, channels)
        self.detail = nn.Conv2d(encoder.bands, channels, 3, padding=1)

    def forward(self, features: list[Tensor]) -> Tensor:
        image, *levels = features
        coarse = functional.interpolate(self.reduce(self.pyramid(levels)), levels[0].shape[-2:])
        merged = self.merge(coarse + self.lateral(levels[0]))
        return functional.relu(resize(merged, image.shape[-2:]) + self.detail(image), inplace=True)
