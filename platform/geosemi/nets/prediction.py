"""Turns a segmenter of any kind into the copy that predicts fastest on a device."""

import weakref
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from geosemi.nets.blocks import fuse_conv_bn, on_device, resize
from geosemi.nets.cpu_transformer import linear, tune_transformers
from geosemi.nets.ensemble import Ensemble
from geosemi.nets.feature_cache import identity_of, remembering
from geosemi.nets.forest import Forest
from geosemi.nets.precision import choose_dtype
from geosemi.nets.probe import Probe
from geosemi.settings import Precision

_STRIDE = 4
DOUBT = 1.5  # by how much a pixel's log odds in the forest may differ from its surroundings'


def _blur(planes: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    if not torch.backends.mkldnn.is_available():
        return rows @ planes @ columns.T
    turned: Tensor = linear(linear(planes, columns).mT.contiguous(), rows)
    return turned.mT


class _SparingEnsemble(nn.Module):
    """Asks the forest about every 16th pixel, and then about those whose class it might change.

    Its logits equal the ensemble's but for a constant in each pixel, which no softmax sees.
    """

    def __init__(self, ensemble: Ensemble) -> None:
        super().__init__()
        self.members, total = ensemble.members, sum(ensemble.weights.values())
        self._shares = {name: weight / total for name, weight in ensemble.weights.items()}

    def forward(self, image: Tensor) -> Tensor:
        forest, share = self.members["forest"], self._shares["forest"]
        assert isinstance(forest, Forest)
        others = image.new_zeros(len(image), forest.spec.classes, *image.shape[-2:])
        for name, member in self.members.items():
            if member is not forest:
                others.add_(member(image), alpha=self._shares[name])
        features = forest.textures(image, _blur).movedim(1, -1)
        rows, columns = (min(_STRIDE, side) // 2 for side in image.shape[-2:])
        some = features[:, rows::_STRIDE, columns::_STRIDE]
        coarse = forest.head(some.flatten(0, 2)).view(*some.shape[:3], -1).movedim(-1, 1)
        logits = others.add(resize(coarse.contiguous(), image.shape[-2:]), alpha=share)
        rivals = (logits > logits.amax(dim=1, keepdim=True) - DOUBT * share).sum(
            1, dtype=torch.uint8
        )
        if len((unsure := (rivals > 1).nonzero(as_tuple=True))[0]):
            exact = others.movedim(1, -1)[unsure].add(forest.head(features[unsure]), alpha=share)
            logits.movedim(1, -1)[unsure] = exact
        return logits


def _spares_forest(module: nn.Module, precision: Precision, device: torch.device) -> bool:
    has_both = isinstance(module, Ensemble) and module.weights.keys() > {"forest"}
    return has_both and precision == "auto" and not Forest.runs_on_tensors(device)


def is_approximate(module: nn.Module, precision: Precision, device: torch.device) -> bool:
    """Tell whether `for_prediction` differs from float32 by more than the order of its sums."""
    is_reduced = choose_dtype(precision, device) != torch.float32 and any(
        True for _ in module.parameters()
    )
    return is_reduced or _spares_forest(module, precision, device)


def for_prediction(
    module: nn.Module, precision: Precision, device: torch.device, remembers: bool = False
) -> nn.Module:
    """Call the copy under the precision's autocast. One that `remembers` caches its features."""
    ready = on_device(fuse_conv_bn(module), device)
    if device.type == "cpu":
        dtype = choose_dtype(precision, device)
        for probe in (part for part in ready.modules() if isinstance(part, Probe) and remembers):
            identity = probe.spec, identity_of(probe.encoder)
            weak: Any = weakref.proxy(probe)  # a cycle would be freed late
            encode = partial(Probe.features, weak)
            probe.features = remembering(encode, identity, dtype)  # type: ignore[method-assign,assignment]
        tune_transformers(ready, dtype)
    if isinstance(ready, Ensemble) and _spares_forest(ready, precision, device):
        return _SparingEnsemble(ready)
    return ready
