"""What every encoder and decoder has in common."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional


class Encoder(nn.Module):
    """(B, bands, H, W) -> feature maps, finest first. The last stride divides H and W."""

    channels: Sequence[int]
    strides: Sequence[int]
    pooled = 2  # the last levels, whose means a classifier's head reads


class Decoder(nn.Module):
    """An encoder's feature maps -> one map (B, channels, H / stride, W / stride)."""

    channels: int
    stride = 1
    head_kernel = 1


@contextmanager
def evaluating(network: nn.Module) -> Iterator[None]:
    """Afterwards each layer has its own mode again, so frozen ones stay frozen."""
    training = [layer for layer in network.modules() if layer.training]
    for layer in training:
        layer.training = False
    try:
        yield
    finally:
        for layer in training:
            layer.training = True


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Torch's generators on the CPU and on `device`, which afterwards go on as they would have."""
    gpus = [device] if device and device.type == "cuda" else []
    with torch.random.fork_rng(gpus):
        torch.default_generator.manual_seed(seed)
        if gpus:
            torch.cuda.manual_seed(seed)
        yield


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
