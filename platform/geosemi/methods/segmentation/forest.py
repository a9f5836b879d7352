"""A random forest on the bands and their texture."""

from functools import partial
from typing import Annotated, Any

import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn

from datasets_ingest.schema.bands import varied_bands
from datasets_ingest.schema.legend import UNLABELLED
from geosemi.losses.cross_entropy import class_weights
from geosemi.methods.segmentation.stages import Fitted, Outcome, Stages, Window
from geosemi.methods.single_network import EncoderConfig
from geosemi.nets.ensemble import Ensemble
from geosemi.nets.forest import TEXTURED_BANDS, Forest, ForestSpec, texture_features
from geosemi.nets.segmenter import Segmenter
from geosemi.settings import Settings

_MEGAPIXELS = 16
_SPARE = 4  # a window offers this many times its even share of the pixels
_BALANCE = 0.5  # pixels are drawn with the weight frequency^-0.5
_PIXELS_FOR_LARGER_LEAVES = 2000


class ForestSettings(Settings):
    trees: Annotated[int, Field(gt=0, le=5000)] = 40
    """Number of trees in the random forest."""
    forest_pixels: PositiveInt = 30_000
    """Maximum number of labelled pixels that the forest is fitted to."""


class ForestConfig(ForestSettings, EncoderConfig):
    def unused(self) -> dict[str, str]:
        return dict.fromkeys(("encoder", "encoder_stride"), "the forest has no encoder")


class ForestMethod(Fitted):
    config_type = ForestConfig

    @staticmethod
    def finish(config: ForestConfig, network: Segmenter | None, stages: Stages) -> Outcome:
        return Outcome(Ensemble({"forest": fit_forest(config, stages)}, {"forest": 1}))


def fit_forest(config: ForestSettings, stages: Stages) -> Forest:
    saved = stages.cached("forest", partial(_fit, config, stages))
    forest = Forest(ForestSpec(**saved["spec"]))
    forest.load_state_dict(saved["weights"])
    return forest


def _fit(config: ForestSettings, stages: Stages) -> dict[str, Any]:
    from sklearn.ensemble import RandomForestClassifier

    weights = class_weights(torch.tensor(stages.class_counts), _BALANCE)
    textured = varied_bands(stages.bands.names, TEXTURED_BANDS)
    work = partial(_sample_pixels, weights, config.forest_pixels, textured)
    found = stages.map_windows("Forest", "labeled", nn.Identity(), work, _MEGAPIXELS)
    keys, features, labels = (torch.cat(column) for column in zip(*found, strict=True))
    chosen = keys.argsort(stable=True)[: config.forest_pixels]
    # Where every labelled pixel is used, weights balance the classes in place of the draw.
    sample_weight = weights[labels[chosen]].numpy() if len(chosen) == len(keys) else None
    fitted = RandomForestClassifier(
        config.trees,
        min_samples_leaf=3 if len(chosen) > _PIXELS_FOR_LARGER_LEAVES else 1,
        random_state=stages.seed,
        n_jobs=-1,
    ).fit(features[chosen].numpy(), labels[chosen].numpy(), sample_weight)
    forest = Forest.from_sklearn(fitted, len(stages.bands.names), len(weights), textured)
    return {"spec": forest.spec.model_dump(), "weights": forest.state_dict()}


def _sample_pixels(
    weights: Tensor, wanted: int, textured: tuple[int, ...], _: nn.Module, window: Window
) -> tuple[Tensor, Tensor, Tensor]:
    """Return some labelled pixels' keys, features and classes.

    The smallest keys of all windows are a weighted sample (Efraimidis and Spirakis, 2006).
    """
    places = (window.target.flatten() < UNLABELLED).nonzero()[:, 0]
    labels = window.target.flatten()[places].long()
    keys = -(1 - window.uniforms(len(places))).log() / weights.to(labels.device)[labels]
    kept = keys.argsort(stable=True)[: -(-_SPARE * wanted // window.of)]
    with torch.autocast(window.image.device.type, enabled=False):
        features = texture_features(window.image, textured)[0].flatten(1)[:, places[kept]].T
    return keys[kept].cpu(), features.cpu(), labels[kept].cpu()
