"""The networks whose features FID and KID compare."""

import io
import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn import functional

from datasets_ingest.errors import GeosemiError
from geosemi.inference.pretrained_weights import download_weights, read_weights
from geosemi.nets.hub_encoders import HUB_ENCODERS, sensor_input

logger = logging.getLogger(__name__)

INCEPTION = "inception"
_BATCH = 32
_DINOV2_SIDES = (112, 224)

# Maps pictures (N, H, W, 3) to features (N, D).
FeatureExtractor = Callable[[NDArray[np.uint8], torch.device], NDArray[np.float32]]


def load_feature_extractor(name: str, weights: str | None) -> FeatureExtractor:
    if name == INCEPTION:
        return partial(_describe, _Inception(weights))
    return partial(_describe, _Timm(name, weights))


@torch.no_grad()
def _describe(
    network: nn.Module, pictures: NDArray[np.uint8], device: torch.device
) -> NDArray[np.float32]:
    network.to(device).eval()
    batches = torch.from_numpy(pictures).permute(0, 3, 1, 2).split(_BATCH)
    return torch.cat([network(batch.to(device)).float().cpu() for batch in batches]).numpy()


class _Inception(nn.Module):
    """TensorFlow's network of 2015, with its resizing, which published figures all use."""

    def __init__(self, weights: str | None) -> None:
        from torch_fidelity import feature_extractor_inceptionv3 as inception

        super().__init__()
        url = inception.URL_INCEPTION_V3
        try:
            if not weights:
                logger.info("Fetching the weights of Inception, unless they are in torch's cache.")
            tensors = (
                read_weights(weights)
                if weights
                else torch.hub.load_state_dict_from_url(url, check_hash=True, weights_only=True)
            )
            # The library would run any code in a file, so it gets one that holds only tensors.
            torch.save(dict(tensors), file := io.BytesIO())
            file.seek(0)
            self.network = inception.FeatureExtractorInceptionV3(INCEPTION, ["2048"], file)
        except (OSError, RuntimeError) as error:
            cause = f"{weights} does not hold them" if weights else "they could not be fetched"
            raise GeosemiError(
                f"FID needs Inception's weights, and {cause}. Give --weights a copy of {url}, or "
                "name a timm network with --features."
            ) from error

    def forward(self, pictures: Tensor) -> Any:
        return self.network(pictures)[0]


class _Timm(nn.Module):
    def __init__(self, name: str, weights: str | None) -> None:
        from geosemi.nets.timm_encoder import create_network, published

        super().__init__()
        if sensor_input(name):
            raise GeosemiError(f"{name} takes Sentinel-2's bands, not pictures. Choose another.")
        self._any_size = name in HUB_ENCODERS
        self.network, self._input = create_network(name, 3, None), published(name)
        tensors = read_weights(weights) if weights else download_weights(name)
        own = self.network.state_dict()
        if any(key not in tensors or tensors[key].shape != own[key].shape for key in own):
            raise GeosemiError(f"The tensors in {weights} do not fit {name}. Give that network's.")
        self.network.load_state_dict({key: tensors[key] for key in own})

    def forward(self, pictures: Tensor) -> Any:
        size = self._input.input_size[1:]
        if self._any_size:  # DINOv2's own 518 px would take 30 times as long for a small window
            size = (_DINOV2_SIDES[pictures.shape[-1] > _DINOV2_SIDES[0]],) * 2
        image = functional.interpolate(pictures / 255, size, mode="bilinear", antialias=True)
        mean, std = (
            image.new_tensor(v).view(-1, 1, 1) for v in (self._input.mean, self._input.std)
        )
        return self.network((image - mean) / std)
