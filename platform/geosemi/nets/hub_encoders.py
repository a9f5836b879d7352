"""Encoders that are named by their Hugging Face repository, and the input that each expects."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from geosemi.nets.blocks import Weights

DEFAULT_ENCODER = "facebook/dinov2-small"


class SensorInput(NamedTuple):
    """The bands that weights were trained on, in order, as (value - mean) / std.

    Values are reflectance times 10,000.
    """

    bands: tuple[str, ...]
    mean: tuple[float, ...]
    std: tuple[float, ...]


class HubEncoder(NamedTuple):
    network: str  # timm's name for the architecture
    revision: str  # the repository's commit, so that a name means the same weights everywhere
    file: str = "model.safetensors"
    sensor: SensorInput | None = None  # None: RGB photos


def _sentinel_2(numbers: str) -> tuple[str, ...]:
    return tuple(f"B{number:0>2}" for number in numbers.split())


_SSL4EO = SensorInput(_sentinel_2("1 2 3 4 5 6 7 8 8A 9 10 11 12"), (0,) * 13, (10_000,) * 13)
_BIGEARTHNET = SensorInput(
    _sentinel_2("2 3 4 5 6 7 8 8A 11 12"),
    (438, 614, 588, 943, 1770, 2050, 2193, 2236, 1568, 998),
    (607, 603, 685, 738, 1100, 1276, 1369, 1357, 1070, 814),
)
HUB_ENCODERS = {
    DEFAULT_ENCODER: HubEncoder(
        "vit_small_patch14_dinov2", "ed25f3a31f01632728cabb09d1542f84ab7b0056"
    ),
    "facebook/dinov2-base": HubEncoder(
        "vit_base_patch14_dinov2", "f9e44c814b77203eaa57a6bdbbd535f21ede1415"
    ),
    "facebook/dinov2-large": HubEncoder(
        "vit_large_patch14_dinov2", "47b73eefe95e8d44ec3623f8890bd894b6ea2d6c"
    ),
    "torchgeo/resnet18_sentinel2_all_moco": HubEncoder(
        "resnet18",
        "5b8cddc9a14f3844350b7f40b85bcd32aed75918",
        "resnet18_sentinel2_all_moco-59bfdff9.pth",
        _SSL4EO,
    ),
    "torchgeo/resnet50_sentinel2_all_moco": HubEncoder(
        "resnet50",
        "da4f3c9dbe09272eb902f3b37f46635fa4726879",
        "resnet50_sentinel2_all_moco-df8b932e.pth",
        _SSL4EO,
    ),
    "BIFOLD-BigEarthNetv2-0/resnet50-s2-v0.2.0": HubEncoder(
        "resnet50", "f5a590cd5876845f62702260ff62ea5a325433bb", sensor=_BIGEARTHNET
    ),
}
# The timm networks that are defaults of some method.
TIMM_REVISIONS = {
    "timm/resnet18.a1_in1k": "491b427b45c94c7fb0e78b5474cc919aff584bbf",
    "timm/resnet50.a1_in1k": "767268603ca0cb0bfe326fa87277f19c419566ef",
    "timm/vgg16.tv_in1k": "b8d8aa2dd860af9233c8c67385a8097fd6c35d3f",
}
_DINOV2_NAMES = {
    "embeddings.cls_token": "cls_token",
    "embeddings.position_embeddings": "pos_embed",
    "embeddings.patch_embeddings.projection": "patch_embed.proj",
    "encoder.layer": "blocks",
    "attention.output.dense": "attn.proj",
    "attention.attention.query": "attn.qkv",
    "layer_scale": "ls",
    "lambda1": "gamma",
    "layernorm": "norm",
}


def timm_name(name: str) -> str:
    return HUB_ENCODERS[name].network if name in HUB_ENCODERS else name.removeprefix("timm/")


def sensor_input(name: str) -> SensorInput | None:
    return HUB_ENCODERS[name].sensor if name in HUB_ENCODERS else None


def with_timm_names(weights: Weights) -> Weights:
    """Rename the tensors of a DINOv2 from `transformers`, or of a ResNet inside another module."""
    if "embeddings.cls_token" in weights:
        return _rename_dinov2(weights)
    first = min((key for key in weights if key.endswith(".conv1.weight")), key=len, default="")
    prefix = first.removesuffix("conv1.weight")
    if not prefix or f"{prefix}layer1.0.conv1.weight" not in weights:
        return weights
    return {key.removeprefix(prefix): w for key, w in weights.items() if key.startswith(prefix)}


def _rename_dinov2(weights: Mapping[str, Tensor]) -> Weights:
    renamed = {}
    for key, tensor in weights.items():
        if ".query." in key:  # timm has the three projections as one
            parts = (key.replace("query", part) for part in ("query", "key", "value"))
            tensor = torch.cat([weights[part] for part in parts if part in weights])
        elif any(word in key for word in (".key.", ".value.", "mask_token")):
            continue
        for theirs, ours in _DINOV2_NAMES.items():
            key = key.replace(theirs, ours)
        renamed[key] = tensor
    return renamed
