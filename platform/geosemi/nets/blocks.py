"""What every encoder and decoder has in common."""

from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor, nn
from torch.nn import functional


class Encoder(nn.Module):
    """(B, bands, H, W) -> feature maps, finest first. The last stride divides H and W."""

    channels: Sequence[int]
    strides: Sequence[int]


class Decoder(nn.Module):
    """An encoder's feature maps -> one map (B, channels, H / stride, W / stride)."""

    channels: int
    stride = 1
    head_kernel = 1


def convolution(inputs: int, outputs: int, kernel: int = 3, stride: int = 1) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, kernel, stride, padding=kernel // 2, bias=False),
        nn.BatchNorm2d(outputs),
        nn.ReLU(inplace=True),
    )


def convolutions(*channels: int) -> nn.Sequential:
    return nn.Sequential(*(layer for pair in pairwise(channels) for layer in convolution(*pair)))


def resize(maps: Tensor, size: Sequence[int]) -> Tensor:
    if maps.shape[-2:] == tuple(size):
        return maps
    return functional.interpolate(maps, tuple(size), mode="bilinear")
