"""What a finished model learns of its own limits: a temperature, and its area of applicability."""

from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from datasets_ingest.schema.bands import varied_bands
from datasets_ingest.schema.legend import UNLABELLED
from geosemi.inference.segmentation.applicability import MOST_BANDS, Applicability, describe_pixels
from geosemi.methods.segmentation.held_out import predict_held_out
from geosemi.methods.segmentation.stages import Stages, Window
from geosemi.metrics.classification import fit_temperature

_VALIDATION_MEGAPIXELS, _LABELLED_MEGAPIXELS = 0.5, 4
_PIXELS, _REFERENCE_PIXELS = 20_000, 1000
_BLOCK = 64  # labelled pixels this close together are no independent evidence


def temperature_of(module: nn.Module, stages: Stages, features: int) -> float:
    """`features` counts the validation points and polygons, if the labels are such."""
    found = predict_held_out(module, stages, _VALIDATION_MEGAPIXELS)
    some = slice(None, None, 1 + len(found["labels"]) // _PIXELS)
    temperature = fit_temperature(
        found["log_p"][some].float().numpy(),
        found["labels"][some].numpy(),
        min(found["blocks"], features or found["blocks"]),
    )
    return float(f"{temperature:.3g}")


def applicability_of(stages: Stages) -> Applicability | None:
    bands = varied_bands(stages.bands.names, MOST_BANDS)
    work = partial(_describe, bands)
    found = stages.map_windows("Describe", "labeled", nn.Identity(), work, _LABELLED_MEGAPIXELS)
    features, blocks = map(np.concatenate, zip(*found, strict=True))
    return Applicability.fit(features, blocks, bands)


def _describe(
    bands: tuple[int, ...], _: nn.Module, window: Window
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the features of some labelled pixels, with each class alike, and their blocks."""
    places = (window.target < UNLABELLED).nonzero()
    labels = window.target[*places.T].long()
    keys = window.uniforms(len(places)) * torch.bincount(labels)[labels]
    rows, columns = places[keys.argsort()[: -(-_REFERENCE_PIXELS // window.of)]].T
    blocks = (window.seed % 2**32) * 2**16 + rows // _BLOCK * 2**8 + columns // _BLOCK
    features = describe_pixels(window.image, bands)[0, :, rows, columns]
    return features.T.cpu().numpy(), blocks.cpu().numpy()
