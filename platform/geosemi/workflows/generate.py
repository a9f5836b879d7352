"""`geosemi generate`: a model's samples, and how far they are from real patches."""

import logging
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import rasterio
from numpy.typing import NDArray
from pydantic import NonNegativeInt, PositiveInt

from datasets_ingest.batching import batched
from datasets_ingest.errors import GeosemiError
from datasets_ingest.rasters.geotiff import colour_profile
from datasets_ingest.rasters.pixels import to_type
from datasets_ingest.schema.legend import metric_name
from datasets_ingest.storage import uris
from datasets_ingest.storage.documents import Document, Record
from geosemi.artifacts.guards import check_outputs
from geosemi.artifacts.result import Result
from geosemi.engine.data import ensure_store, plan_patch_store, workload_of
from geosemi.engine.module_pass import Workers
from geosemi.figures.patches import EXAMPLES, draw_rows
from geosemi.inference.classification.card import ClassifierCard
from geosemi.inference.classification.inputs import BandConfig
from geosemi.inference.classification.predictor import Predictor
from geosemi.inference.feature_extractors import INCEPTION, FeatureExtractor, load_feature_extractor
from geosemi.inference.loading import load_classifier
from geosemi.metrics.distributions import frechet_distance, kernel_distance
from geosemi.runtime.executor import open_executor
from geosemi.runtime.scope import command_scope
from geosemi.samples import hashed_uniforms
from geosemi.settings import (
    DataConfig,
    DeviceConfig,
    PrecisionConfig,
    PredictorConfig,
    Seed,
    Settings,
    Uri,
    parse_settings,
)
from geosemi.tasks.classification.batch_inference import PredictorPool, StoreInput

logger = logging.getLogger(__name__)

_SOFTWARE = "geosemi generate"
_BATCH = 64
_FREE_TO_SHOW, _FREE_TO_MEASURE = 16, 1000
_REAL_PATCHES = 5000


class GenerateConfig(Settings):
    HELP_GROUP = "Samples"

    per_class: NonNegativeInt = 8
    """Number of class-conditional samples for each class."""
    free: NonNegativeInt | None = None
    """Number of unconditional samples. Default: 16, or 1,000 with --data."""
    steps: PositiveInt | None = None
    """JEM's Langevin steps. Default: 20 times those of a training step."""
    seed: Seed = 0
    """Seed of the samples."""
    data: Uri | None = None
    """Real patches, against which the unconditional samples' FID and KID are measured."""
    features: str = INCEPTION
    """The feature extractor of FID and KID: inception, the standard, or a timm network."""
    weights: Uri | None = None
    """A file with the feature extractor's weights. Default: they are downloaded."""

    def check(self) -> None:
        if not self.data and (self.weights or self.features != INCEPTION):
            raise GeosemiError("--features and --weights are for FID and KID. Give --data too.")
        if self.data and self.free in (0, 1):
            raise GeosemiError("FID and KID need at least two unconditional samples. Raise --free.")
        if self.free == self.per_class == 0:
            raise GeosemiError("There is nothing to generate. Raise --per-class or --free.")


class Distances(Record):
    features: str
    real_patches: int
    fid: float
    kid: float


class GenerationReport(Document):
    FORMAT: ClassVar[str] = "geosemi-generation"
    VERSION: ClassVar[int] = 1

    per_class: int
    free: int
    distances: Distances | None


class _Chunk(NamedTuple):
    label: int | None
    targets: list[str]
    seed: int


@command_scope()
def generate(model: uris.Location, *, out: uris.Location, **settings: Any) -> Result:
    """Draw samples from a generative classifier, and measure their FID and KID.

    Args:
        model: A run's folder, or its `model/`.
        out: The folder for `samples/`, their figure and `generation.json`.
        **settings: The flags of `geosemi generate`, such as `per_class=8`.

    Returns:
        The content of `generation.json`, with FID and KID under `distances`.
    """
    folder = uris.resolve(out)
    config, precision, devices = parse_settings(
        settings, GenerateConfig, PrecisionConfig, DeviceConfig
    )
    loaded = load_classifier(model, generative=True)
    card, free = loaded.card, config.free
    if free is None:
        free = _FREE_TO_MEASURE if config.data else _FREE_TO_SHOW
    chunks = _plan(card, config, free, folder)
    check_outputs(folder, (), [target for chunk in chunks for target in chunk.targets], _SOFTWARE)
    features, planned = None, []
    if config.data:
        features = load_feature_extractor(config.features, config.weights)
        planned = [plan_patch_store(DataConfig(data=config.data), folder, "Give --data patches.")]

    with open_executor(devices, workload_of(planned, folder)) as executor:
        pool = PredictorPool(
            loaded, PredictorConfig(**precision.model_dump()), Workers(executor, devices)
        )
        real = None
        if features:
            stored = StoreInput.of(ensure_store(planned[0], executor), card, BandConfig())
            chosen = stored.view.sample(np.arange(len(stored.view.store.labels)), _REAL_PATCHES)
            describe = partial(_describe_real, stored, features)
            real = np.concatenate(pool.map("Real patches", describe, stored.view.chunks(chosen)))
        results = pool.map("Generate", partial(_draw, config.steps, features), chunks)

    rows: dict[int | None, list[NDArray[np.uint8]]] = {}
    for chunk, (pictures, _) in zip(chunks, results, strict=True):
        rows.setdefault(chunk.label, list(pictures))
    named = [("free" if k is None else card.legend.names[k], row) for k, row in rows.items()]
    picture = draw_rows(f"Samples of {card.method}", named, {})
    uris.write_bytes(uris.join(folder, "figures", "samples.png"), picture)

    distances = None
    if real is not None:
        ours = np.concatenate([found for _, found in results if found is not None])
        fid, kid = frechet_distance(ours, real), kernel_distance(ours, real)
        distances = Distances(features=config.features, real_patches=len(real), fid=fid, kid=kid)
        logger.info(
            f"\nFID {fid:.4g} and KID {kid:.4g} on the features of {config.features}, from "
            f"{free:,} samples and {len(real):,} real patches."
        )
        if config.features != INCEPTION:
            logger.info("These do not compare with published figures, which use Inception's.")
    report = GenerationReport(per_class=config.per_class, free=free, distances=distances)
    report.write(uris.join(folder, "generation.json"))
    logger.info(f"\nThe samples and their figure are in {folder}")
    return Result(folder, report.model_dump(mode="json"))


def _plan(card: ClassifierCard, config: GenerateConfig, free: int, out: str) -> list[_Chunk]:
    groups: list[tuple[int | None, str, int]] = [
        (label, metric_name(land_class.value, land_class.name), config.per_class)
        for label, land_class in enumerate(card.legend.classes)
    ]
    chunks = []
    for label, name, count in (*groups, (None, "free", free)):
        targets = [uris.join(out, "samples", name, f"{number:05d}.tif") for number in range(count)]
        for number, chunk in enumerate(batched(targets, _BATCH)):
            chunks.append(
                _Chunk(label, chunk, int(2**53 * hashed_uniforms(config.seed, label, number)[0]))
            )
    return chunks


def _draw(
    steps: int | None, features: FeatureExtractor | None, predictor: Predictor, chunk: _Chunk
) -> tuple[NDArray[np.uint8], NDArray[np.float32] | None]:
    card = predictor.card
    samples = to_type(
        predictor.sample(len(chunk.targets), chunk.label, steps, chunk.seed), card.data.dtype
    )
    bands, side = card.bands.names, card.network.side
    profile = {"dtype": samples.dtype, "compress": "deflate", **colour_profile(bands)}
    for target, pixels in zip(chunk.targets, samples, strict=True):
        with (
            uris.staged(target) as path,
            rasterio.open(path, "w", "GTiff", side, side, len(bands), **profile) as file,
        ):
            file.update_tags(TIFFTAG_SOFTWARE=_SOFTWARE)
            file.descriptions = bands
            file.write(pixels)
    pictures = card.bands.picture(samples)
    measured = features(pictures, predictor.device) if features and chunk.label is None else None
    return pictures[:EXAMPLES], measured


def _describe_real(
    stored: StoreInput, features: FeatureExtractor, predictor: Predictor, chunk: Any
) -> NDArray[Any]:
    return features(predictor.card.bands.picture(stored.read(chunk)), predictor.device)
