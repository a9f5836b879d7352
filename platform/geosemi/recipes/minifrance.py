"""BerundaNet-late with the relaxed k-means loss on MiniFrance (Castillo-Navarro et al., 2021)."""

from datasets_ingest.layouts.minifrance_generated import generate_minifrance
from geosemi.feed.sampler import FeedConfig
from geosemi.inference.sliding import PredictConfig
from geosemi.methods.berunda import BerundaConfig
from geosemi.recipes.config import Choice, Recipe, TrainConfig
from geosemi.training.loop import LoopConfig

_BATCH = 8  # the paper does not state one
_PSEUDO_EPOCH = 5000 // _BATCH

RECIPE = Recipe(
    name="minifrance_semisup",
    profiles={
        "paper": TrainConfig(
            Choice(profile="paper", method="berunda-late"),
            BerundaConfig(width=64, learning_rate=1e-4, lambda_=5, clusters=10, alpha=1),
            FeedConfig(window=512, batch_size=_BATCH, augment=False),
            LoopConfig(
                steps=450 * _PSEUDO_EPOCH,
                log_every=_PSEUDO_EPOCH // 5,
                val_every=5 * _PSEUDO_EPOCH,
                checkpoint_every=_PSEUDO_EPOCH,
            ),
            PredictConfig(),
        ),
        "cpu": TrainConfig(
            Choice(profile="cpu", method="berunda-late"),
            BerundaConfig(width=16, learning_rate=2e-3, schedule="cosine", lambda_=1),
            FeedConfig(window=64, batch_size=8),
            LoopConfig(
                steps=1800, log_every=50, val_every=200, val_megapixels=2.5, checkpoint_every=200
            ),
            PredictConfig(),
        ),
    },
    generate=generate_minifrance,
    generated_defaults={"steps": 300, "val_every": 100},
)
