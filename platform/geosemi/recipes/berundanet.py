"""BerundaNet-late on MiniFrance (Castillo-Navarro et al., 2021) and on CASD (2020)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from datasets_ingest.schema.legend import MAX_CLASSES
from datasets_ingest.sources.synthetic import generate_minifrance
from geosemi.feed.sampler import FeedConfig
from geosemi.inference.segmentation.sliding_window import PredictConfig
from geosemi.methods.segmentation.base import SegmentationConfig
from geosemi.recipes.config import Config, SegmentationRun, Selection
from geosemi.recipes.recipe import SEGMENTATION, Recipe
from geosemi.settings import WeightsConfig
from geosemi.training.loop import LoopConfig

_BATCH = 8  # the papers do not state one
_OVERLAP = 0.125  # a twelfth of the windows of CASD's 0.75
_PSEUDO_EPOCH = 5000 // _BATCH
_CASD_LAMBDAS = {"l1": 0.5, "l2": 5, "kmeans": 1, "mumford-shah": 1, "inpainting": 5, "jigsaw": 0.5}
_MINIFRANCE_LAMBDAS = _CASD_LAMBDAS | {"l1": 2, "l2": 2, "kmeans": 5, "mumford-shah": 5}
_FEATURE_LAMBDAS = {"feature-clusters": 1, "feature-regression": 8, "feature-kmeans": 2}
_OF_THE_PUBLISHED_TASK = {"alpha", "cluster_norm", "lambda_scale"}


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
    SegmentationConfig(
        arch="fpn",
        width=32,
        learning_rate=3e-3,
        schedule="cosine",
        weight_decay=0.05,
        ema=0.99,
        cutmix=0.5,
    ),
    FeedConfig(window=64, batch_size=16),
    LoopConfig(steps=3500, log_every=50, val_every=250, val_megapixels=2.5, checkpoint_every=250),
    PredictConfig(overlap=_OVERLAP, tta=False),
)
# The papers' networks take several times as long for a step.
_PAPER_NETWORK_ON_CPUS = {"width": 16, "batch_size": 8, "steps": 1800}


def short_run_ema(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Let the average span at most a tenth of the run, or its model would lag far behind."""
    return {"ema": min(settings["ema"], round(1 - 10 / max(settings["steps"], 20), 3))}


def auxiliary_defaults(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return CASD's lambda on the papers' scale, and what keeps a task from collapsing."""
    task = settings.get("auxiliary", "")
    defaults = {
        "lambda": (_CASD_LAMBDAS | _FEATURE_LAMBDAS).get(task),
        "lambda_scale": "paper",
        "jigsaw_head": "seams",
    }
    defaults["feature_megapixels"] = 16 if settings["profile"] == "cpu" else 1024
    if task == "feature-regression":
        defaults["clusters"] = MAX_CLASSES
    defaults["split_norm"] = settings["profile"] == "cpu"
    if "clusters" in settings:
        defaults |= {"cluster_norm": True, "alpha": round(1 / settings["clusters"], 4)}
    return defaults


def _shared_defaults(settings: Mapping[str, Any]) -> dict[str, Any]:
    is_slow = settings["profile"] == "cpu" and settings.get("arch") in ("unet", "segnet")
    defaults = auxiliary_defaults(settings) | (_PAPER_NETWORK_ON_CPUS if is_slow else {})
    return defaults | (short_run_ema(settings) if "ema" in settings else {})


def _casd_defaults(settings: Mapping[str, Any]) -> dict[str, Any]:
    is_papers = settings["profile"] == "paper" and settings.get("data_layout") == "casd"
    split = {"val_tiles": 2} if is_papers and "folds" not in settings else {}
    return _shared_defaults(settings) | split


def _minifrance_defaults(settings: Mapping[str, Any]) -> dict[str, Any]:
    task = settings.get("auxiliary", "")
    return _shared_defaults(settings) | {
        "lambda": (_MINIFRANCE_LAMBDAS | _FEATURE_LAMBDAS).get(task)
    }


def _task_on_features(given: Mapping[str, Any]) -> dict[str, Any]:
    """Choose it for real imagery. Generated scenes need no download."""
    is_multi_task = given.get("method", "berunda-late") in ("berunda-late", "berunda-early", "wnet")
    asks_for_papers = given.get("profile") == "paper" or given.keys() & _OF_THE_PUBLISHED_TASK
    start = WeightsConfig.parse(given)
    is_offline = "encoder" in given and (start.weights or not start.pretrained)
    is_wanted = "data" in given and is_multi_task and not (asks_for_papers or is_offline)
    return {"auxiliary": "feature-regression"} if is_wanted else {}


MINIFRANCE = Recipe(
    name="minifrance_semisup",
    task=SEGMENTATION,
    profiles={"paper": _paper(512, 450, validate_every=5, overlap=_OVERLAP), "cpu": _CPU},
    derived_defaults=_minifrance_defaults,
    implied=_task_on_features,
    generate=generate_minifrance,
    generated_defaults={"steps": 300, "val_every": 100},
    search={"lambda": "0.05:10:log", "clusters": "3:32:log"},
    search_with={"feature_encoder": {"lambda": "0.1:30:log", "clusters": "2:254:log"}},
    search_depends_on=("auxiliary",),
)
CASD = replace(
    MINIFRANCE,
    name="casd_auxiliary",
    profiles={"paper": _paper(320, 50, validate_every=1, overlap=0.75), "cpu": _CPU},
    derived_defaults=_casd_defaults,
    implied=None,
)
