"""DEGAN and its rivals on UC Merced, AID and NWPU-RESISC45 (Li et al., 2022)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from geosemi.feed.patches import PatchFeedConfig
from geosemi.methods.classification.supervised import SupervisedConfig
from geosemi.recipes.config import Config, Selection
from geosemi.recipes.jem import CPU, EUROSAT, epochs_in_steps, method_defaults
from geosemi.training.loop import LoopConfig

_BATCH, _EPOCHS, _TRAINING_PATCHES = 60, 600, 1260
_PAPER = replace(
    EUROSAT.profiles["paper"],
    selection=Selection(profile="paper", method="degan"),
    method_config=SupervisedConfig(
        depth=28, width=64, grid=64, learning_rate=1e-3, schedule="cosine", ema=0.999
    ),
    feed=PatchFeedConfig(bands="rgb", batch_size=_BATCH, patch_size=256),
    loop=LoopConfig(steps=_EPOCHS * _TRAINING_PATCHES // _BATCH, log_every=50, max_rollbacks=3),
)
_CPU: Config[Any, Any, Any] = replace(CPU, selection=Selection(profile="cpu", method="degan"))


def _derived_defaults(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Add the paper's splits.

    The paper holds out 20 % twice, or 10 % twice where 80 % have labels.
    """
    counted_otherwise = "labels_per_class" in settings or settings.get("labelled_share", 1) < 1
    ratio = settings.get("training_ratio", 0.1)
    held_out = 0.2 if ratio <= 0.6 else 0.1
    split = {"test_share": held_out, "val_share": held_out / (1 - held_out)}
    length = epochs_in_steps({**settings, **split}, _EPOCHS)
    labels = {} if counted_otherwise else {"training_ratio": ratio}
    return length | method_defaults(settings) | split | labels


RECIPE = replace(
    EUROSAT,
    name="ucmerced_degan",
    profiles={"paper": _PAPER, "cpu": _CPU},
    derived_defaults=_derived_defaults,
    search={
        "learning_rate": "2e-4:5e-3:log",
        "diversity_weight": "1e-4:0.1:log",
        "entropy_weight": "0.01:1:log",
    },
)
