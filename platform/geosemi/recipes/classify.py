"""For the user's own folders of classes. docs/explanation/classifiers.md explains the defaults."""

from dataclasses import replace

from geosemi.feed.patches import PatchFeedConfig
from geosemi.inference.classification.predictor import ScoringConfig
from geosemi.methods.classification.fixmatch import FixMatchConfig
from geosemi.recipes.config import Config, Selection
from geosemi.recipes.jem import CPU, EUROSAT, method_defaults
from geosemi.recipes.recipe import Preferred
from geosemi.training.loop import LoopConfig

_PAPER = Config(
    Selection(profile="paper", method="fixmatch"),
    FixMatchConfig(
        depth=28,
        width=64,
        grid=32,
        detail=50,
        distortion=0.1,
        learning_rate=1e-3,
        schedule="cosine",
        weight_decay=0.05,
        ema=0.999,
        adaptive=True,
        threshold=1,
        distribution_alignment=1,
    ),
    PatchFeedConfig(batch_size=64),
    LoopConfig(steps=50_000, val_every=1000, checkpoint_every=1000, patience=20, max_rollbacks=3),
    ScoringConfig(tta=False),
)
_CPU = replace(
    CPU, selection=Selection(profile="cpu", method="fixmatch"), feed=PatchFeedConfig(batch_size=32)
)

RECIPE = replace(
    EUROSAT,
    name="classify",
    profiles={"paper": _PAPER, "cpu": _CPU},
    derived_defaults=method_defaults,
    with_encoder={"method": "propagate", "patch_size": 224},
    has_paper=False,
    preferred=Preferred("propagate"),
    # A sweep takes those that its method has.
    search={
        "neighbours": "5,10,20,40",
        "reach": "0.8:0.999",
        "head_penalty": "1e-4:1e-1:log",
        "learning_rate": "2e-4:1e-2:log",
        "weight_decay": "0.005:0.5:log",
    },
)
