"""Computes the features of windows, with a pretrained network or a trained model."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from datasets_ingest.batching import batched
from datasets_ingest.rasters.pixels import resize
from geosemi.analysis.config import AnalysisConfig
from geosemi.analysis.sampling import PatchChunk, SamplingPlan, SceneChunk
from geosemi.inference.classification.card import BandRanges
from geosemi.inference.classification.inputs import BandConfig, Preprocessor
from geosemi.inference.classification.model import ClassifierModel
from geosemi.inference.feature_extractors import FeatureExtractor, load_feature_extractor
from geosemi.inference.input_checks import Check
from geosemi.inference.loading import load_model
from geosemi.inference.pretrained_weights import read_weights
from geosemi.inference.segmentation.model import Model
from geosemi.nets.ensemble import segmenter_of
from geosemi.nets.forest import texture_features
from geosemi.nets.hub_encoders import DEFAULT_ENCODER
from geosemi.nets.inputs import Normaliser
from geosemi.nets.precision import autocast, choose_dtype
from geosemi.nets.probe import Probe
from geosemi.runtime.executor import Executor
from geosemi.runtime.resources import MapPlan
from geosemi.settings import DeviceConfig

WindowEncoder = FeatureExtractor | Model | ClassifierModel
_EARLIER_DEFAULT = "resnet34"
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
    name = config.encoder or _default_encoder(config.weights)
    return name, load_feature_extractor(name, config.weights)


def _default_encoder(weights: str | None) -> str:
    """Choose DINOv2, unless --weights are those of a ResNet-34."""
    if weights:
        return DEFAULT_ENCODER if "cls_token" in read_weights(weights) else _EARLIER_DEFAULT
    return DEFAULT_ENCODER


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


@dataclass
class _Worker:
    encoder: WindowEncoder
    plan: MapPlan

    def __call__(self, job: tuple[SceneChunk | PatchChunk, BandRanges]) -> list[Encoded]:
        chunk, ranges = job
        torch.set_num_threads(self.plan.threads)
        if not (windows := chunk.read()):
            return []
        pixels = np.stack([window.pixels for window in windows])
        size = max(1, _BATCH_PIXELS // pixels[0, 0].size)
        batches = batched(pixels, size)
        features = np.concatenate([self._features(batch, ranges) for batch in batches])
        small = ranges.picture(resize(pixels, _THUMBNAIL, _THUMBNAIL))
        rows = zip(windows, features, small, strict=True)
        return [Encoded(w.unit, vector, picture, w.class_counts) for w, vector, picture in rows]

    @torch.no_grad()
    def _features(self, pixels: NDArray[Any], ranges: BandRanges) -> NDArray[np.float32]:
        encoder, device = self.encoder, torch.device("cuda" if self.plan.gpu else "cpu")
        with autocast(choose_dtype("auto", device), device):
            if not isinstance(encoder, Model | ClassifierModel):
                return encoder(ranges.picture(pixels), device)
            network: Any = encoder.network.to(device)
            if isinstance(encoder, Model):
                side = -(-pixels.shape[-1] // _STRIDE) * _STRIDE
                taken = pixels[:, encoder.card.find_bands("The data", ranges.names)]
                fitted, bands = resize(taken, side, side), encoder.card.bands
            else:
                preprocessor = Preprocessor.of(
                    encoder.card, BandConfig(), "", ranges.names, pixels.dtype.name
                )
                fitted = preprocessor.fit(pixels[:, preprocessor.bands])
                bands = encoder.card.bands.scaling
            image = Normaliser(bands, device)(
                torch.from_numpy(fitted.astype(np.float32)).to(device)
            )
            if isinstance(encoder, Model):
                means = [level.float().mean(dim=(2, 3)) for level in _levels(network, image)]
                return torch.cat(means, dim=1).cpu().numpy()
            return np.asarray(network.brief(network.pool(network.encode(image))).cpu())


def _levels(module: nn.Module, image: Tensor) -> list[Tensor]:
    """Return a segmentation model's feature maps: its network's, or else its only member's."""
    if segmenter := segmenter_of(module):
        return list(segmenter.encoder(image)[-2:])
    probe = next((part for part in module.modules() if isinstance(part, Probe)), None)
    return [probe.features(image) if probe else texture_features(image)]


def encode(
    encoder: WindowEncoder, samplings: list[SamplingPlan], devices: DeviceConfig, executor: Executor
) -> list[list[Encoded]]:
    """Encode the windows of each sampling plan, in the order of its chunks."""
    jobs = [(chunk, sampling.ranges) for sampling in samplings for chunk in sampling.chunks]
    plan = executor.capacity.plan_prediction(devices, len(jobs))
    results = iter(executor.gather("Encode", _Worker(encoder, plan), jobs, plan))
    return [[row for _ in sampling.chunks for row in next(results)] for sampling in samplings]
