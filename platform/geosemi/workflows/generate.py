"""`geosemi generate`: a model's samples, and how far they are from real patches."""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import rasterio
from numpy.typing import NDArray
from pydantic import NonNegativeInt, PositiveInt

from datasets_ingest.batching import in_lots
from datasets_ingest.errors import GeosemiError
from datasets_ingest.rasters.gdal import colour_profile
from datasets_ingest.rasters.pixels import to_type
from datasets_ingest.schema.legend import metric_name
from datasets_ingest.storage import uris
from datasets_ingest.storage.documents import Document, Record
from geosemi.artifacts.guards import check_outputs
from geosemi.artifacts.result import Result
from geosemi.console import Terminal
from geosemi.engine.data import open_patches
from geosemi.feed.sampler import uniforms
from geosemi.figures.patches import EXAMPLES, draw_rows
from geosemi.inference.classification.card import ClassifierCard
from geosemi.inference.classification.inputs import BandConfig
from geosemi.inference.classification.predictor import Runner
from geosemi.inference.feature_extractors import INCEPTION, Features, load_features
from geosemi.inference.loading import load_classifier
from geosemi.metrics.distributions import frechet_distance, kernel_distance
from geosemi.settings import (
    DataConfig,
    DeviceConfig,
    PrecisionConfig,
    RunnerConfig,
    Seed,
    Settings,
    Uri,
    parse_settings,
)
from geosemi.tasks.classification.batch_inference import Stored
from geosemi.tasks.classification.predictor_pool import Running

_SOFTWARE = "geosemi generate"
_BATCH = 64
_FREE_TO_SHOW, _FREE_TO_MEASURE = 16, 1000
_REAL_PATCHES = 5000


class GenerateConfig(Settings):
    per_class: NonNegativeInt = 8
    """Samples of each class."""
    free: NonNegativeInt | None = None
    """Samples of no chosen class. Default: 16, or 1,000 with --data."""
    steps: PositiveInt | None = None
    """JEM's Langevin steps. Default: 20 times those of a training step."""
    seed: Seed = 0
    """Seed of the samples."""
    data: Uri | None = None
    """Real patches, to measure the free samples' FID and KID against."""
    features: str = INCEPTION
    """inception, the standard; or a timm network, whose figures compare only with its own."""
    weights: Uri | None = None
    """That network's weights. Default: they are downloaded."""

    def check(self) -> None:
        if not self.data and (self.weights or self.features != INCEPTION):
            raise GeosemiError("--features and --weights are for FID and KID. Give --data too.")
        if self.data and self.free in (0, 1):
            raise GeosemiError("FID and KID need at least two free samples. Raise --free.")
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


class _Lot(NamedTuple):
    label: int | None
    targets: list[str]
    seed: int


def generate(model: uris.Location, *, out: uris.Location, **settings: Any) -> Result:
    """Write samples to OUT/samples/, with OUT/figures/samples.png and OUT/generation.json."""
    terminal, folder = Terminal(), uris.resolve(out)
    config, precision, devices = parse_settings(
        settings, GenerateConfig, PrecisionConfig, DeviceConfig
    )
    loaded = load_classifier(model, generative=True)
    card, free = loaded.card, config.free
    if free is None:
        free = _FREE_TO_MEASURE if config.data else _FREE_TO_SHOW
    lots = _plan(card, config, free, folder)
    check_outputs(folder, (), [target for lot in lots for target in lot.targets], _SOFTWARE)
    features = stored = None
    if config.data:
        features = load_features(config.features, config.weights, terminal)
        store = open_patches(DataConfig(data=config.data), folder, terminal)
        stored = Stored.of(store, card, BandConfig(), terminal)

    runner, read = RunnerConfig(**precision.model_dump()), [stored.view.store.uri] if stored else []
    running = Running(loaded, runner, devices, terminal, read, [folder])
    results = running.map("Generate", partial(_draw, config.steps, features), lots)
    rows: dict[int | None, list[NDArray[np.uint8]]] = {}
    for lot, (pictures, _) in zip(lots, results, strict=True):
        rows.setdefault(lot.label, list(pictures))
    named = [("free" if k is None else card.legend.names[k], row) for k, row in rows.items()]
    picture = draw_rows(f"Samples of {card.method}", named, {})
    uris.write_bytes(uris.join(folder, "figures", "samples.png"), picture)

    distances = None
    if features and stored:
        ours = np.concatenate([found for _, found in results if found is not None])
        chosen = stored.view.sample(np.arange(len(stored.view.store.labels)), _REAL_PATCHES)
        describe = partial(_describe_real, stored, features)
        real = np.concatenate(running.map("Real patches", describe, stored.lots(chosen)))
        fid, kid = frechet_distance(ours, real), kernel_distance(ours, real)
        distances = Distances(features=config.features, real_patches=len(real), fid=fid, kid=kid)
        terminal.say(
            f"\nFID {fid:.4g} and KID {kid:.4g} on the features of {config.features}, from "
            f"{free:,} samples and {len(real):,} real patches."
        )
        if config.features != INCEPTION:
            terminal.say("These do not compare with published figures, which use Inception's.")
    report = GenerationReport(per_class=config.per_class, free=free, distances=distances)
    report.write(uris.join(folder, "generation.json"))
    terminal.say(f"\nThe samples and their figure are in {folder}")
    return Result(folder, report.model_dump(mode="json"))


def _plan(card: ClassifierCard, config: GenerateConfig, free: int, out: str) -> list[_Lot]:
    groups: list[tuple[int | None, str, int]] = [
        (label, metric_name(land_class.value, land_class.name), config.per_class)
        for label, land_class in enumerate(card.legend.classes)
    ]
    lots = []
    for label, name, count in (*groups, (None, "free", free)):
        targets = [uris.join(out, "samples", name, f"{number:05d}.tif") for number in range(count)]
        for number, lot in enumerate(in_lots(targets, _BATCH)):
            lots.append(_Lot(label, lot, int(2**53 * uniforms(config.seed, label, number)[0])))
    return lots


def _draw(
    steps: int | None, features: Features | None, runner: Runner, lot: _Lot
) -> tuple[NDArray[np.uint8], NDArray[np.float32] | None]:
    card = runner.card
    samples = to_type(runner.sample(len(lot.targets), lot.label, steps, lot.seed), card.data.dtype)
    bands, side = card.bands.names, card.network.side
    profile = {"dtype": samples.dtype, "compress": "deflate", **colour_profile(bands)}
    for target, pixels in zip(lot.targets, samples, strict=True):
        with (
            uris.staged(target) as path,
            rasterio.open(path, "w", "GTiff", side, side, len(bands), **profile) as file,
        ):
            file.update_tags(TIFFTAG_SOFTWARE=_SOFTWARE)
            file.descriptions = bands
            file.write(pixels)
    pictures = card.bands.picture(samples)
    measured = features(pictures, runner.device) if features and lot.label is None else None
    return pictures[:EXAMPLES], measured


def _describe_real(stored: Stored, features: Features, runner: Runner, lot: Any) -> NDArray[Any]:
    return features(runner.card.bands.picture(stored.read(lot)), runner.device)
