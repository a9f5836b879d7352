"""For the user's own images and masks. docs/explanation/methods.md explains the defaults."""

from collections.abc import Mapping
from math import inf
from typing import Any

from datasets_ingest.sources.synthetic import generate_minifrance
from geosemi.feed.sampler import FeedConfig
from geosemi.inference.segmentation.sliding_window import PredictConfig
from geosemi.methods.segmentation.base import SegmentationConfig
from geosemi.recipes.berundanet import auxiliary_defaults, short_run_ema
from geosemi.recipes.config import Config, Selection
from geosemi.recipes.recipe import SEGMENTATION, Preferred, Recipe
from geosemi.training.loop import LoopConfig

# `supervised` gets the time that `consistency` takes, so that the two can be compared.
_CPU_STEPS = {"consistency": 3500, "supervised": 6500, "other": 2000}
_CPU_STEPS_WITH_ENCODER = {"supervised": 2200, "other": 1200}

_MOST_STEPS = 20_000  # on GPUs

_FINE_METRES = 2  # up to here, imagery looks like the photos that the default encoder knows
_FEW_PIXELS = 20_000  # with more labels, smoothed guesses only blur the small classes
_REFIT_FEATURES = 1000  # with more of them held out, a second training adds too little
_STUDENT = {
    "arch": "fpn-detail",
    "window": 32,
    "batch_size": 32,
    "class_weighting": 0.45,
    "class_sampling": 0.3,
}
_DISTILL = {"window": 64, "batch_size": 16, "unlabelled_megapixels": 64}
_STUDENT_ON_GPUS = {"width": 64, "window": 64, "batch_size": 32, "unlabelled_megapixels": 256}
# As published for DINOv2-small: the decoder learns 40 times as fast as the encoder.
_UNIMATCH = {
    "arch": "dpt-plain",
    "width": 64,
    "window": 518,
    "learning_rate": 2e-4,
    "encoder_lr_mult": 1 / 40,
    "schedule": "poly",
    "warm_up": 0,
    "weight_decay": 0.01,
    "cutmix": 0,
    "colour_jitter": 1,
}
_UNIMATCH_ON_CPUS = {"window": 126, "batch_size": 4, "steps": 400, "val_every": 100}


def _options(width: int, learning_rate: float, ema: float) -> SegmentationConfig:
    return SegmentationConfig(
        arch="fpn",
        width=width,
        encoder_stride=16,
        learning_rate=learning_rate,
        schedule="cosine",
        weight_decay=0.05,
        ema=ema,
        cutmix=0.5,
    )


def _student_steps(settings: Mapping[str, Any]) -> int:
    """Follow the labelled pixels: 1,300 steps for 1,000, 2,200 for a million, 11,200 for 10^9."""
    pixels = max(settings.get("labelled_pixels", 1e6), 1e6 * ("weak_labels" in settings))
    return int(round(1200 + 10 * pixels ** (1 / 3), -2))


def _for_a_series(data: Mapping[str, Any]) -> str | None:
    """A network and an encoder of photos learn the seasons only from many labels."""
    return "forest" if data.get("is_series") and data["labelled_pixels"] < _FEW_PIXELS else None


def _staged_defaults(settings: Mapping[str, Any]) -> dict[str, Any]:
    method, metres = settings["method"], settings.get("metres")
    # Without georeferencing, more than 8 bits suggests a satellite.
    is_coarse = metres > _FINE_METRES if metres else settings.get("dtype", "uint8") != "uint8"
    overlap = 0.0625 if method == "ensemble" else 0.125  # validation gains nothing from more
    defaults: dict[str, Any] = {"overlap": overlap, "encoder_zoom": 2 if is_coarse else 1.4}
    if method != "distill" and not settings.keys() & {"folds", "val_tiles", "labelled_tiles"}:
        defaults["refit"] = 0 < settings.get("held_out_features", 0) < _REFIT_FEATURES
    if settings.get("is_sparse"):  # smaller windows than those of mapping give other features
        defaults["probe_megapixels"] = 16 if settings["profile"] == "cpu" else 64
    has_few = settings.get("labelled_pixels", inf) < _FEW_PIXELS and "weak_labels" not in settings
    has_pupil = settings.get("is_series") or (method == "ensemble" and "encoder" in settings)
    if has_few and has_pupil:
        defaults["smoothed_pixels"] = 12_000
    if method in ("forest", "probe"):
        return defaults | {"encoder_zoom": 1.75 if is_coarse else 1, "val_megapixels": 0.25}
    steps = _student_steps(settings)
    defaults |= _STUDENT | {"probe_prior": 4 if metres and not is_coarse else 1}
    if not settings["unlabelled_megapixels"]:
        defaults["teacher_steps"] = 0
    if method == "distill":
        defaults, steps = defaults | _DISTILL, 3 * steps
    if settings["profile"] != "cpu":
        defaults, steps = defaults | _STUDENT_ON_GPUS, 4 * steps
    elif method == "ensemble":  # more steps improve neither its validation nor its network's
        steps = int(round(0.7 * steps, -2))
    return defaults | {"steps": steps, "val_every": steps // 5, "checkpoint_every": steps // 5}


def _derived_defaults(settings: Mapping[str, Any]) -> dict[str, Any]:
    if settings["method"] in ("forest", "probe"):
        return _staged_defaults(settings)
    defaults, encoder = auxiliary_defaults(settings), "encoder" in settings
    defaults |= short_run_ema(settings)
    if encoder and settings.get("pretrained", True):
        defaults["encoder_lr_mult"] = 0.1
    if settings["method"] in ("ensemble", "distill"):
        return defaults | _staged_defaults(settings)
    if settings["profile"] != "cpu" and "labelled_pixels" in settings:
        steps = min(_MOST_STEPS, 4 * _student_steps(settings))
        defaults |= {"steps": steps, "val_every": steps // 20, "checkpoint_every": steps // 20}
    if settings["method"] == "unimatch":
        return defaults | _UNIMATCH | (_UNIMATCH_ON_CPUS if settings["profile"] == "cpu" else {})
    if settings["profile"] == "cpu":
        of_methods = _CPU_STEPS_WITH_ENCODER if encoder else _CPU_STEPS
        defaults["steps"] = of_methods.get(settings["method"], of_methods["other"])
        defaults["views"] = 1 if encoder else 2
    return defaults


RECIPE = Recipe(
    name="segment",
    task=SEGMENTATION,
    profiles={
        "paper": Config(
            Selection(profile="paper", method="consistency"),
            _options(width=128, learning_rate=1e-3, ema=0.996),
            FeedConfig(window=256, batch_size=16),
            LoopConfig(steps=_MOST_STEPS, log_every=100, val_every=1000, checkpoint_every=1000),
            PredictConfig(overlap=0.25, tta=False),
        ),
        "cpu": Config(
            Selection(profile="cpu", method="consistency"),
            _options(width=32, learning_rate=3e-3, ema=0.99),
            FeedConfig(window=64, batch_size=16),
            LoopConfig(
                steps=3500, log_every=50, val_every=250, val_megapixels=2.5, checkpoint_every=250
            ),
            PredictConfig(overlap=0.25, tta=False),
        ),
    },
    derived_defaults=_derived_defaults,
    generate=generate_minifrance,
    generated_defaults={"steps": 300, "val_every": 100},
    has_paper=False,
    preferred=Preferred(
        "ensemble",
        needs_encoder=False,
        lacks=("encoder_stride", "encoder_lr_mult", "freeze_norm"),
        instead=_for_a_series,
    ),
    search={"learning_rate": "2e-4:1e-2:log", "consistency_weight": "0.25:4:log"},
)
