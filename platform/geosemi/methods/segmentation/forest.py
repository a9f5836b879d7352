"""A random forest on the bands and their texture, or extra trees on a time series."""

from functools import partial
from typing import Annotated

import torch
from pydantic import Field, PositiveInt
from torch import Tensor

from datasets_ingest.schema.bands import varied_bands
from datasets_ingest.schema.legend import UNLABELLED
from geosemi.losses.cross_entropy import class_weights
from geosemi.methods.base import Fit, Method, Run, State
from geosemi.methods.data import Data, Window
from geosemi.methods.encoders import EncoderConfig
from geosemi.methods.heads import BALANCE, fit_trees
from geosemi.methods.segmentation.smoothing import smoothed_series
from geosemi.nets.ensemble import Ensemble
from geosemi.nets.features import TEXTURED_BANDS, Textures
from geosemi.nets.forest import Forest, ForestSpec
from geosemi.samples import WINDOW
from geosemi.settings import Settings

_MEGAPIXELS, _GUESSED_MEGAPIXELS = 16, 4
_SPARE = 4  # a window offers this many times its even share of the pixels


class ForestSettings(Settings):
    trees: Annotated[int, Field(gt=0, le=5000)] = 40
    """Number of trees in the random forest."""
    forest_pixels: PositiveInt = 30_000
    """Maximum number of labelled pixels that the forest is fitted to."""
    smoothed_pixels: Annotated[int, Field(ge=0, le=100_000)] = 0
    """Unlabelled pixels whose guessed classes are smoothed over a graph of their neighbours, and
    then teach the forest of a time series, or else the ensemble's probe. Default: 12,000 if under
    20,000 pixels are labelled."""


class ForestConfig(ForestSettings, EncoderConfig):
    def unused(self) -> dict[str, str]:
        return dict.fromkeys(("encoder", "encoder_stride"), "the forest has no encoder")


class ForestMethod(Method[ForestConfig]):
    config_type = ForestConfig
    has_loop = False
    least_window = WINDOW

    @classmethod
    def fit(cls, config: ForestConfig, data: Data, run: Run) -> Fit:
        return Fit(Ensemble({"forest": fit_forest(config, data, run)}, {"forest": 1}))


def fit_forest(config: ForestSettings, data: Data, run: Run, stage: str = "forest") -> Forest:
    saved = run.cached(stage, partial(_fit, config, data, run))
    forest = Forest(ForestSpec(**saved["spec"]))
    forest.load_state_dict(saved["weights"])
    return forest


def _fit(config: ForestSettings, data: Data, run: Run) -> State:
    weights = class_weights(torch.tensor(data.class_counts), BALANCE)
    textures = Textures(varied_bands(data.bands.names, TEXTURED_BANDS), data.bands.series)
    work = partial(_sample_pixels, weights, data.point_worth, config.forest_pixels)
    found = run.map("Forest", data.windows("labeled", _MEGAPIXELS), textures, work)
    keys, features, labels, worth = (torch.cat(column) for column in zip(*found, strict=True))
    chosen = keys.argsort(stable=True)[: config.forest_pixels]
    # Where every labelled pixel is used, weights balance the classes in place of the draw.
    balance = (weights[labels] * worth)[chosen] if len(chosen) == len(keys) else None
    features, labels = features[chosen], labels[chosen]

    def fit(rows: Tensor, classes: Tensor, of_rows: Tensor | None) -> Forest:
        rows, extra = textures.completed(rows), bool(textures.series)
        trees = fit_trees(rows, classes, config.trees, data.seed, of_rows, extra)
        return Forest.from_sklearn(trees, len(data.bands.names), len(weights), textures)

    forest = fit(features, labels, balance)
    guesses = textures.series and config.smoothed_pixels
    if guesses and (unlabelled := data.windows("unlabeled", _GUESSED_MEGAPIXELS)).windows:
        others, guessed = smoothed_series(unlabelled, config.smoothed_pixels, run, forest)
        own = torch.ones(len(labels)) if balance is None else balance
        # The guesses weigh as much as the labels, however few those are.
        both = torch.cat([own, (own.sum() / len(others)).expand(len(others))])
        forest = fit(torch.cat([features, others]), torch.cat([labels, guessed]), both)
    return {"spec": forest.spec.model_dump(), "weights": forest.state_dict()}


def _sample_pixels(
    weights: Tensor, point_worth: float, wanted: int, textures: Tensor, window: Window
) -> tuple[Tensor, ...]:
    """Return some labelled pixels' keys, features, classes and worth.

    The smallest keys of all windows are a weighted sample (Efraimidis and Spirakis, 2006).
    """
    places = (window.target.flatten() < UNLABELLED).nonzero()[:, 0]
    labels = window.target.flatten()[places].long()
    worth = torch.where(window.points().flatten()[places], point_worth, 1.0)
    keys = -(1 - window.uniforms(len(places))).log() / weights.to(labels.device)[labels] / worth
    kept = keys.argsort(stable=True)[: -(-_SPARE * wanted // window.of)]
    features = textures.flatten(1)[:, places[kept]].T
    return keys[kept].cpu(), features.cpu(), labels[kept].cpu(), worth[kept].cpu()
