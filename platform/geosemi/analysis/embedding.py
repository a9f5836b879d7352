"""Computes the features of windows, with a pretrained network or a trained model."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from datasets_ingest.batching import batched
from datasets_ingest.rasters.pixels import resize
from datasets_ingest.schema.manifest import Bands
from geosemi.analysis.config import AnalysisConfig
from geosemi.analysis.sampling import PatchChunk, SamplingPlan, SceneChunk
from geosemi.engine.module_pass import Workers, only_device
from geosemi.inference.classification.card import BandRanges
from geosemi.inference.classification.inputs import BandConfig, Preprocessor
from geosemi.inference.classification.model import ClassifierModel
from geosemi.inference.feature_extractors import FeatureExtractor, load_feature_extractor
from geosemi.inference.input_checks import Check
from geosemi.inference.loading import load_model
from geosemi.inference.segmentation.model import Model
from geosemi.nets.ensemble import segmenter_of
from geosemi.nets.features import texture_features
from geosemi.nets.hub_encoders import DEFAULT_ENCODER
from geosemi.nets.inputs import Normaliser
from geosemi.nets.precision import autocast, choose_dtype
from geosemi.nets.probe import Probe

WindowEncoder = FeatureExtractor | Model | ClassifierModel
_THUMBNAIL = 32
_BATCH_PIXELS = 1 << 19
_STRIDE = 32  # no segmenter's encoder has a larger one


class Encoded(NamedTuple):
    unit: int
    features: NDArray[np.float32]
    thumbnail: NDArray[np.uint8]
    class_counts: NDArray[np.int64]


def load_encoder(config: AnalysisConfig) -> tuple[str, WindowEncoder]:
    """Load the model or the pretrained network, and return it with its name."""
    if config.model:
        return config.model, load_model(config.model)
    name = config.encoder or DEFAULT_ENCODER
    return name, load_feature_extractor(name, config.weights)


def check_fits(encoder: WindowEncoder, source: str, sampling: SamplingPlan) -> list[str]:
    """Raise if a trained model cannot take the imagery, and return any warnings."""
    if isinstance(encoder, Model):
        encoder.card.find_bands(source, sampling.ranges.names)
        return Check(source).dtype(sampling.dtype, encoder.card.bands.dtype)
    if isinstance(encoder, ClassifierModel):
        preprocessor = Preprocessor.of(
            encoder.card, BandConfig(), source, sampling.ranges.names, sampling.dtype
        )
        return preprocessor.warnings(source, sampling.dtype)
    return []


def _encode(
    encoder: WindowEncoder, device: torch.device, job: tuple[SceneChunk | PatchChunk, BandRanges]
) -> list[Encoded]:
    chunk, ranges = job
    if not (windows := chunk.read()):
        return []
    pixels = np.stack([window.pixels for window in windows])
    batches = batched(pixels, max(1, _BATCH_PIXELS // pixels[0, 0].size))
    with torch.no_grad(), autocast(choose_dtype("auto", device), device):
        features = np.concatenate([_features(encoder, device, each, ranges) for each in batches])
    small = ranges.picture(resize(pixels, _THUMBNAIL, _THUMBNAIL))
    rows = zip(windows, features, small, strict=True)
    return [Encoded(w.unit, vector, picture, w.class_counts) for w, vector, picture in rows]


def _features(
    encoder: WindowEncoder, device: torch.device, pixels: NDArray[Any], ranges: BandRanges
) -> NDArray[np.float32]:
    if not isinstance(encoder, Model | ClassifierModel):
        return encoder(ranges.picture(pixels), device)
    network: Any = encoder.network.to(device)

    def normalised(fitted: NDArray[Any], bands: Bands) -> Tensor:
        return Normaliser(bands, device)(torch.from_numpy(fitted.astype(np.float32)).to(device))

    if isinstance(encoder, Model):
        side = -(-pixels.shape[-1] // _STRIDE) * _STRIDE
        taken = pixels[:, encoder.card.find_bands("The data", ranges.names)]
        levels = _levels(network, normalised(resize(taken, side, side), encoder.card.bands))
        return torch.cat([level.float().mean(dim=(2, 3)) for level in levels], dim=1).cpu().numpy()
    preprocessor = Preprocessor.of(encoder.card, BandConfig(), "", ranges.names, pixels.dtype.name)
    image = normalised(preprocessor.fit(pixels[:, preprocessor.bands]), encoder.card.bands.scaling)
    return np.asarray(network.brief(network.pool(network.encode(image))).cpu())


def _levels(module: nn.Module, image: Tensor) -> list[Tensor]:
    """Return a segmentation model's feature maps: its network's, or else its only member's."""
    if segmenter := segmenter_of(module):
        return list(segmenter.encoder(image)[-2:])
    probe = next((part for part in module.modules() if isinstance(part, Probe)), None)
    return [probe.features(image) if probe else texture_features(image)]


def encode(
    encoder: WindowEncoder, samplings: list[SamplingPlan], workers: Workers
) -> list[list[Encoded]]:
    """Encode the windows of each sampling plan, in the order of its chunks."""
    jobs = [(chunk, sampling.ranges) for sampling in samplings for chunk in sampling.chunks]
    results = iter(workers.map("Encode", only_device, partial(_encode, encoder), jobs))
    return [[row for _ in sampling.chunks for row in next(results)] for sampling in samplings]
