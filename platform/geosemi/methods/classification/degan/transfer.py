"""A whole timm network, with the classes that it was trained on. Import this late, too."""

from collections.abc import Mapping
from typing import Any

from timm.models.vgg import VGG
from torch import Tensor
from torch.nn import functional

from geosemi.nets.timm_encoder import TimmEncoder


class TransferEncoder(TimmEncoder):
    """Gives its maps of the deepest stride, a dense layer's output, and its own classes' scores.

    The last two as maps of one cell. A classifier's head reads the standardised scores alone, and
    so is the layer that Li et al. (2022) add to VGG-16.
    """

    whole = True
    pooled = 1

    def __init__(
        self, name: str, bands: int, deepest: int, weights: Mapping[str, Tensor] | None = None
    ) -> None:
        super().__init__(name, bands, deepest, weights)
        network: Any = self.levels.model
        dense = network.head_hidden_size
        self.channels = [self.channels[-1], dense, network.num_classes or dense]

    def forward(self, image: Tensor) -> list[Tensor]:
        levels: Any = self.levels
        network, deepest = levels.model, levels.out_indices[-1:]
        last, (maps,) = network.forward_intermediates(self.adapt(image), indices=deepest)
        if isinstance(network, VGG):  # the paper takes the first of its dense layers
            mlp = network.pre_logits
            dense = mlp.act1(mlp.fc1(functional.adaptive_avg_pool2d(last, mlp.input_kernel_size)))
            scores = network.head(mlp.act2(mlp.fc2(mlp.drop(dense))))
        else:
            dense, scores = network.forward_head(last, pre_logits=True), network.forward_head(last)
        # Raw scores can be about -10 each, and then SGD on the added layer diverges.
        scores = functional.layer_norm(scores, scores.shape[1:])
        return [maps, *(vector.flatten(1)[..., None, None] for vector in (dense, scores))]
