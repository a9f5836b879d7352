"""For the user's own images and masks. docs/results.md says how the defaults were chosen."""

from collections.abc import Mapping
from typing import Any

from datasets_ingest.sources.synthetic import generate_minifrance
from geosemi.feed.sampler import FeedConfig
from geosemi.inference.segmentation.sliding_window import PredictConfig
from geosemi.methods.segmentation.base import SegmentationConfig
from geosemi.recipes.berundanet import casd_lambda
from geosemi.recipes.config import Config, Selection
from geosemi.recipes.recipe import SEGMENTATION, Recipe
from geosemi.training.loop import LoopConfig

# `supervised` gets the time that `consistency` takes, so that the two can be compared.
_CPU_STEPS = {"consistency": 3500, "supervised": 6500, "other": 2000}
_CPU_STEPS_WITH_ENCODER = {"supervised": 2200, "other": 1200}


def _options(width: int, learning_rate: float, ema: float) -> SegmentationConfig:
    return SegmentationConfig(
        backbone="fpn",
        width=width,
        encoder_stride=16,
        learning_rate=learning_rate,
        schedule="cosine",
        weight_decay=0.05,
        ema=ema,
        cutmix=0.5,
    )


def _derived_defaults(settings: Mapping[str, Any]) -> dict[str, Any]:
    defaults, encoder = casd_lambda(settings), "encoder" in settings
    # The average spans at most a tenth of the run, or a short run's model would lag far behind.
    defaults["ema"] = min(settings["ema"], round(1 - 10 / max(settings["steps"], 20), 3))
    if encoder and settings.get("pretrained", True):
        defaults["encoder_rate"] = 0.1
    if settings["profile"] == "cpu":
        steps = _CPU_STEPS_WITH_ENCODER if encoder else _CPU_STEPS
        defaults["steps"] = steps.get(settings["method"], steps["other"])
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
            LoopConfig(steps=20_000, log_every=100, val_every=1000, checkpoint_every=1000),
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
    search={"learning_rate": "2e-4:1e-2:log", "consistency_weight": "0.25:4:log"},
)
