"""Windows -> features, with a pretrained network or a trained model, spread over the cluster."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from datasets_ingest.batching import in_lots
from datasets_ingest.ingest.ray_map import map_on_cluster
from datasets_ingest.rasters.pixels import resize
from geosemi.analysis.config import ENCODER, AnalysisConfig
from geosemi.analysis.sampling import PatchLot, SceneLot, Survey
from geosemi.console import Terminal
from geosemi.inference.classification.card import BandRanges
from geosemi.inference.classification.inputs import Adapter, BandConfig
from geosemi.inference.classification.model import ClassifierModel
from geosemi.inference.feature_extractors import Features, load_features
from geosemi.inference.loading import load_model
from geosemi.inference.segmentation.model import Model
from geosemi.nets.inputs import Normaliser
from geosemi.nets.precision import autocast, choose_dtype
from geosemi.runtime.resources import Capacity, PredictPlan
from geosemi.settings import DeviceConfig

Encoder = Features | Model | ClassifierModel
_THUMBNAIL = 32
_BATCH_PIXELS = 1 << 19
_STRIDE = 32  # no segmenter's encoder has a larger one


class Encoded(NamedTuple):
    unit: int
    features: NDArray[np.float32]
    thumbnail: NDArray[np.uint8]
    class_counts: NDArray[np.int64]


def load_encoder(config: AnalysisConfig, terminal: Terminal) -> Encoder:
    if config.model:
        return load_model(config.model)
    return load_features(config.encoder or ENCODER, config.weights, terminal)


def check_fits(encoder: Encoder, source: str, survey: Survey) -> list[str]:
    """Raises if a trained model cannot take the imagery. Returns warnings."""
    if isinstance(encoder, Model):
        return encoder.card.check_imagery(source, survey.ranges.names, survey.dtype, None)
    if isinstance(encoder, ClassifierModel):
        adapter = Adapter.of(encoder.card, BandConfig(), source, survey.ranges.names, survey.dtype)
        return adapter.doubts(source, survey.dtype)
    return []


@dataclass
class _Worker:
    encoder: Encoder
    plan: PredictPlan

    def __call__(
        self, job: tuple[int, SceneLot | PatchLot, BandRanges]
    ) -> tuple[int, list[Encoded]]:
        number, lot, ranges = job
        torch.set_num_threads(self.plan.threads)
        if not (windows := lot.read()):
            return number, []
        pixels = np.stack([window.pixels for window in windows])
        size = max(1, _BATCH_PIXELS // pixels[0, 0].size)
        batches = in_lots(pixels, size)
        features = np.concatenate([self._features(batch, ranges) for batch in batches])
        small = ranges.picture(resize(pixels, _THUMBNAIL, _THUMBNAIL))
        rows = zip(windows, features, small, strict=True)
        return number, [
            Encoded(w.unit, vector, picture, w.class_counts) for w, vector, picture in rows
        ]

    @torch.no_grad()
    def _features(self, pixels: NDArray[Any], ranges: BandRanges) -> NDArray[np.float32]:
        encoder, device = self.encoder, torch.device("cuda" if self.plan.gpu else "cpu")
        with autocast(choose_dtype("auto", device), device):
            if not isinstance(encoder, Model | ClassifierModel):
                return encoder(ranges.picture(pixels), device)
            network: Any = encoder.network.to(device)
            if isinstance(encoder, Model):
                side = -(-pixels.shape[-1] // _STRIDE) * _STRIDE
                fitted, bands = resize(pixels, side, side), encoder.card.bands
            else:
                adapter = Adapter.of(
                    encoder.card, BandConfig(), "", ranges.names, pixels.dtype.name
                )
                fitted, bands = adapter.fit(pixels[:, adapter.bands]), encoder.card.bands.scaling
            image = Normaliser(bands, device)(
                torch.from_numpy(fitted.astype(np.float32)).to(device)
            )
            if isinstance(encoder, Model):
                means = [level.float().mean(dim=(2, 3)) for level in network.encoder(image)[-2:]]
                return torch.cat(means, dim=1).cpu().numpy()
            return np.asarray(network.brief(network.pool(network.encode(image))).cpu())


def encode(
    encoder: Encoder, surveys: list[Survey], devices: DeviceConfig, terminal: Terminal
) -> list[list[Encoded]]:
    """For each survey, in the order of its lots. Ray must be running."""
    owned = [(owner, lot) for owner, survey in enumerate(surveys) for lot in survey.lots]
    jobs = [(number, lot, surveys[owner].ranges) for number, (owner, lot) in enumerate(owned)]
    plan, found = Capacity.of_cluster().plan_prediction(devices, len(jobs)), {}
    with terminal.progress("Encode", "{done} %") as advance:
        for number, rows in map_on_cluster(
            _Worker(encoder, plan),
            jobs,
            workers=plan.workers,
            cpus=plan.worker_cpus,
            gpus=int(plan.gpu),
        ):
            found[number] = rows
            advance(100 * len(found) // len(jobs), 100)
    encoded: list[list[Encoded]] = [[] for _ in surveys]
    for number, (owner, _) in enumerate(owned):
        encoded[owner] += found[number]
    return encoded
