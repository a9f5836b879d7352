"""What every encoder and decoder has in common."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils import fuse_conv_bn_eval

Network = TypeVar("Network", bound=nn.Module)
Weights = Mapping[str, Tensor]


class Encoder(nn.Module):
    """Maps (B, bands, H, W) to feature maps, finest first. The last stride must divide H and W."""

    bands: int
    channels: Sequence[int]
    strides: Sequence[int]
    pooled = 2  # the last levels, whose means a classifier's head reads


class Decoder(nn.Module):
    """Maps an encoder's feature maps to one map (B, channels, H / stride, W / stride)."""

    channels: int
    stride = 1
    coarsest = 1  # the largest stride within it
    head_kernel = 1
    reads_image = False  # which then comes before the feature maps


def on_device(network: Network, device: torch.device) -> Network:
    """Move a network to the device in channels-last layout, the fastest in mixed precision."""
    network.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]

    return network


def fuse_conv_bn(network: Network) -> Network:
    """Return a copy for prediction, with each batch normalisation folded into its convolution."""
    folded = copy.deepcopy(network).eval()
    for block in [block for block in folded.modules() if type(block) is nn.Sequential]:
        for index, (layer, norm) in enumerate(pairwise(list(block))):
            if type(layer) is nn.Conv2d and layer.groups == 1 and type(norm) is nn.BatchNorm2d:
                block[index], block[index + 1] = fuse_conv_bn_eval(layer, norm), nn.Identity()
    return folded


@contextmanager
def evaluating(network: nn.Module) -> Iterator[None]:
    """Switch to eval mode, then restore each layer's own mode so that frozen ones stay frozen."""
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
    """Seed torch's generators on the CPU and on `device`, and restore their state on exit."""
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
