"""Any of timm's networks as an encoder. Importing timm takes seconds, so import this late."""

from collections.abc import Mapping
from difflib import get_close_matches
from functools import partial
from typing import Any

import timm
import torch
from timm.models import PretrainedCfg
from timm.models._features import FeatureGetterNet
from torch import Tensor, nn

from datasets_ingest.errors import GeosemiError
from geosemi.nets.blocks import Encoder, resize
from geosemi.nets.hub_encoders import timm_name

_TRANSFORMER_STRIDES = (4, 8, 16)


class TimmEncoder(Encoder):
    scale: Tensor  # with `shift`, from standardised bands to what the pretrained weights expect
    shift: Tensor
    whole = False  # whether the layers after its last level are kept

    def __init__(
        self,
        name: str,
        bands: int,
        deepest: int,
        weights: Mapping[str, Tensor] | None = None,
        tokens: bool = False,
    ) -> None:
        """`weights` are for timm's whole network, with any number of bands.

        With `tokens`, a plain transformer gives four normalised blocks on its own grid.
        """
        super().__init__()
        network = create_network(name, bands, weights, self.whole)
        reductions = [level["reduction"] for level in network.feature_info]
        self.patch = reductions[0] if len(set(reductions)) == 1 else None
        if tokens := tokens and bool(self.patch):
            taken = [len(reductions) * quarter // 4 - 1 for quarter in (1, 2, 3, 4)]
            self.strides, self.pooled = _TRANSFORMER_STRIDES[-1:] * 4, 3
        elif self.patch:  # a plain transformer: three of its blocks stand in for a pyramid
            taken = [len(reductions) * third // 3 - 1 for third in (1, 2, 3)]
            self.strides = _TRANSFORMER_STRIDES
        else:
            last_of_each = {stride: i for i, stride in enumerate(reductions) if stride <= deepest}
            taken, self.strides = list(last_of_each.values()), list(last_of_each)
        self.levels = FeatureGetterNet(network, tuple(taken), norm=tokens, prune=not self.whole)
        self.bands, self.channels = bands, self.levels.feature_info.channels()
        self.register_buffer("scale", torch.ones(bands, 1, 1))
        self.register_buffer("shift", torch.zeros(bands, 1, 1))
        self._freeze_unused(bands)
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d) and layer.groups > 1:
                layer.forward = partial(_grouped_convolution, layer)  # type: ignore[method-assign]

    def forward(self, image: Tensor) -> list[Tensor]:
        height, width = image.shape[-2:]
        return [
            resize(feature, (height // stride, width // stride))
            for feature, stride in zip(self.levels(self.adapt(image)), self.strides, strict=True)
        ]

    def adapt(self, image: Tensor) -> Tensor:
        image = image * self.scale + self.shift
        if not self.patch:
            return image
        return resize(image, [self.patch * (n // self.strides[-1]) for n in image.shape[-2:]])

    def _freeze_unused(self, bands: int) -> None:
        """Freeze the layers that get no gradient, for which DDP would wait for ever."""
        with torch.enable_grad():
            side = self.strides[-1]
            features = self.eval()(torch.zeros(1, bands, 2 * side, 3 * side))
            torch.stack([feature.sum() for feature in features]).sum().backward()
        for parameter in self.train().parameters():
            parameter.requires_grad_(parameter.grad is not None)
            parameter.grad = None


def _grouped_convolution(layer: nn.Conv2d, x: Tensor) -> Tensor:
    """Run a grouped convolution in float32 on CPUs, where its bfloat16 gradient is six times
    slower.
    """
    if x.device.type != "cpu" or not torch.is_grad_enabled():
        return type(layer).forward(layer, x)
    with torch.autocast("cpu", enabled=False):
        return type(layer).forward(layer, x.float()).to(x.dtype)


def create_network(
    name: str, bands: int, weights: Mapping[str, Tensor] | None, whole: bool = False
) -> Any:
    # This also keeps out `hf-hub:` and `local-dir:`, with which a saved model could fetch files.
    if not timm.is_model(name := timm_name(name)):
        close = get_close_matches(name, timm.list_models(), n=1)
        hint = f"Did you mean {close[0]}?" if close else "timm.list_models() has the names."
        raise GeosemiError(f"timm has no network {name}. {hint}")
    options: dict[str, Any] = {"in_chans": bands} | ({} if whole else {"num_classes": 0})
    if weights is not None:
        size = (weight_bands(name, weights), *published(name).input_size[1:])
        source = {"state_dict": dict(weights), "input_size": size}
        options |= {"pretrained": True, "pretrained_cfg_overlay": source}
    family = timm.models.model_entrypoint(name.partition(".")[0]).__module__
    # Transformers take one image size unless told otherwise, and timm has two words for it.
    if family.endswith((".vision_transformer", ".deit", ".eva")):
        options["dynamic_img_size"] = True
    elif family.endswith((".swin_transformer", ".swin_transformer_v2")):
        options["strict_img_size"] = False
    return timm.create_model(name, **options)


def published(name: str) -> PretrainedCfg:
    """Return what timm records about the network's input."""
    return timm.models.get_pretrained_cfg(timm_name(name)) or PretrainedCfg()


def weight_bands(name: str, weights: Mapping[str, Tensor]) -> int:
    """Count the bands that `weights` were trained on: 3, unless they are for another sensor."""
    filters = weights.get(f"{published(name).first_conv}.weight")
    return filters.shape[1] if filters is not None and filters.ndim == 4 else 3
