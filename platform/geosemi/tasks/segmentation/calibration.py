"""What a fitted model learns of its own limits: a temperature, and the imagery that it knows."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from datasets_ingest.schema.bands import varied_bands
from datasets_ingest.schema.legend import UNLABELLED
from geosemi.engine.training_imagery import controls_of, sample_store
from geosemi.inference.segmentation.applicability import Applicability
from geosemi.inference.segmentation.footprints import trained_on
from geosemi.inference.segmentation.model import Model
from geosemi.inference.spectra import Spectra
from geosemi.methods.base import Run
from geosemi.methods.data import Data, Window
from geosemi.methods.segmentation.held_out import predict_held_out
from geosemi.metrics.classification import fit_temperature
from geosemi.nets.features import TEXTURED_BANDS, describe_pixels
from geosemi.tasks.segmentation.data import SceneData

_VALIDATION_MEGAPIXELS, _LABELLED_MEGAPIXELS = 0.5, 4
_PIXELS, _REFERENCE_PIXELS = 20_000, 1000
_BLOCK = 64  # labelled pixels this close together are no independent evidence


def calibrated(model: Model, data: SceneData, run: Run, temperature: float | None = None) -> Model:
    """A refit takes the `temperature` of the first fit, which had labels held out."""
    manifest = data.store.manifest
    val = manifest.scorable("val")
    if val and not temperature and not trained_on(manifest, val, data.seen_by(model)):
        temperature = temperature_of(model.network, data, run, manifest.count_features(val))
    imagery = sample_store(data.store, [area for area in manifest.areas if area.split != "test"])
    found = {
        "applicability": applicability_of(data, run),
        "temperature": temperature,
        "spectra": Spectra.of(imagery, model.card.bands),
        "controls": controls_of(model, data.store),
    }
    return replace(model, card=model.card.model_copy(update=found))


def temperature_of(module: nn.Module, data: Data, run: Run, features: int) -> float:
    """`features` counts the validation points and polygons, if the labels are such."""
    found = predict_held_out(module, data, run, _VALIDATION_MEGAPIXELS)
    some = slice(None, None, 1 + len(found["labels"]) // _PIXELS)
    temperature = fit_temperature(
        found["log_p"][some].float().numpy(),
        found["labels"][some].numpy(),
        min(found["blocks"], features or found["blocks"]),
    )
    return float(f"{temperature:.3g}")


def applicability_of(data: Data, run: Run) -> Applicability | None:
    bands = varied_bands(data.bands.names, TEXTURED_BANDS)
    work = partial(_describe, bands)
    found = run.map("Describe", data.windows("labeled", _LABELLED_MEGAPIXELS), nn.Identity(), work)
    features, blocks = map(np.concatenate, zip(*found, strict=True))
    return Applicability.fit(features, blocks, bands)


def _describe(
    bands: tuple[int, ...], _: object, window: Window
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the features of some labelled pixels, with each class alike, and their blocks."""
    places = (window.target < UNLABELLED).nonzero()
    labels = window.target[*places.T].long()
    keys = window.uniforms(len(places)) * torch.bincount(labels)[labels]
    rows, columns = places[keys.argsort()[: -(-_REFERENCE_PIXELS // window.of)]].T
    blocks = (window.seed % 2**32) * 2**16 + rows // _BLOCK * 2**8 + columns // _BLOCK
    features = describe_pixels(window.image, bands)[0, :, rows, columns]
    return features.T.cpu().numpy(), blocks.cpu().numpy()
