"""BerundaNet-late on MiniFrance (Castillo-Navarro et al., 2021) and on CASD (2020)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from datasets_ingest.sources.synthetic import generate_minifrance
from geosemi.feed.sampler import FeedConfig
from geosemi.inference.segmentation.sliding_window import PredictConfig
from geosemi.methods.segmentation.base import SegmentationConfig
from geosemi.recipes.config import Config, SegmentationRun, Selection
from geosemi.recipes.recipe import SEGMENTATION, Recipe
from geosemi.training.loop import LoopConfig

_BATCH = 8  # the papers do not state one
_OVERLAP = 0.125  # a twelfth of the windows of CASD's 0.75; docs/benchmarks.md has its cost
_PSEUDO_EPOCH = 5000 // _BATCH
_CASD_LAMBDAS = {"l1": 0.5, "l2": 5, "kmeans": 1, "mumford-shah": 1, "inpainting": 5, "jigsaw": 0.5}
_MINIFRANCE_LAMBDAS = _CASD_LAMBDAS | {"l1": 2, "l2": 2, "kmeans": 5, "mumford-shah": 5}


def _paper(window: int, pseudo_epochs: int, validate_every: int, overlap: float) -> SegmentationRun:
    return Config(
        Selection(profile="paper", method="berunda-late"),
        SegmentationConfig(width=64, learning_rate=1e-4),
        FeedConfig(window=window, batch_size=_BATCH, augment=False),
        LoopConfig(
            steps=pseudo_epochs * _PSEUDO_EPOCH,
            log_every=_PSEUDO_EPOCH // 5,
            val_every=validate_every * _PSEUDO_EPOCH,
            checkpoint_every=_PSEUDO_EPOCH,
        ),
        PredictConfig(overlap=overlap, tta=False),
    )


_CPU = Config(
    Selection(profile="cpu", method="berunda-late"),
    SegmentationConfig(width=16, learning_rate=2e-3, schedule="cosine"),
    FeedConfig(window=64, batch_size=8),
    LoopConfig(steps=1800, log_every=50, val_every=200, val_megapixels=2.5, checkpoint_every=200),
    PredictConfig(overlap=_OVERLAP, tta=False),
)


def casd_lambda(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {"lambda": _CASD_LAMBDAS.get(settings.get("auxiliary", ""))}


def _minifrance_lambda(settings: Mapping[str, Any]) -> dict[str, Any]:
    lambdas = _MINIFRANCE_LAMBDAS if settings["profile"] == "paper" else _CASD_LAMBDAS
    return {"lambda": lambdas.get(settings.get("auxiliary", ""))}


MINIFRANCE = Recipe(
    name="minifrance_semisup",
    task=SEGMENTATION,
    profiles={"paper": _paper(512, 450, validate_every=5, overlap=_OVERLAP), "cpu": _CPU},
    derived_defaults=_minifrance_lambda,
    generate=generate_minifrance,
    generated_defaults={"steps": 300, "val_every": 100},
    search={"lambda": "0.05:10:log", "clusters": "3:32:log"},
)
CASD = replace(
    MINIFRANCE,
    name="casd_auxiliary",
    profiles={"paper": _paper(320, 50, validate_every=1, overlap=0.75), "cpu": _CPU},
    derived_defaults=casd_lambda,
)
