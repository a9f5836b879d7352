"""Guesses the classes of unlabelled pixels, and lets those that look alike agree."""

from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from datasets_ingest.schema.legend import NODATA
from geosemi.methods.base import Run
from geosemi.methods.data import Pass, Window
from geosemi.methods.graph import nearest_neighbours, propagate
from geosemi.methods.segmentation.feature_codes import WindowFeatures
from geosemi.methods.segmentation.quick.features import Projection, interpolated
from geosemi.nets.features import texture_features
from geosemi.nets.forest import Forest
from geosemi.nets.probe import Probe

_NEIGHBOURS, _REACH = 15, 0.8
_TEXTURE_COMPONENTS, _TEXTURE_WEIGHT = 24, 1.2  # beside the encoder's features, which have 1


def smoothed_guesses(
    unlabelled: Pass, count: int, run: Run, forest: Forest, probe_weight: float, probe: Probe
) -> tuple[Tensor, Tensor]:
    """Return the encoder's features of `count` pixels, and their one-hot classes."""
    work = partial(_some_pixels, count, forest.spec.textured)
    found = run.map("Guess", unlabelled, WindowFeatures(probe), work)
    features, textures = map(torch.cat, zip(*found, strict=True))
    logits = probe.head(features.float()[..., None, None]).flatten(1)
    mean = (probe_weight * logits + forest.head(textures)) / (probe_weight + 1)
    classes = run.on_device("Smooth", partial(smooth, features, textures, mean))
    return features, functional.one_hot(classes, mean.shape[1]).float()


def smooth(features: Tensor, textures: Tensor, logits: Tensor, device: torch.device) -> Tensor:
    """Return each row's class after label propagation over its nearest neighbours."""
    features, textures = features.to(device), textures.to(device)
    cells = Projection.of(features)(features).float()
    local = Projection.of(textures, _TEXTURE_COMPONENTS)(textures).float()
    local /= local.std(dim=0, correction=0).sqrt().clamp(min=1e-3)  # or brightness would rule
    parts = functional.normalize(cells), _TEXTURE_WEIGHT * functional.normalize(local)
    graph = nearest_neighbours(functional.normalize(torch.cat(parts, dim=1)), _NEIGHBOURS)
    return propagate(*graph, (2 * logits.to(device)).softmax(dim=1), _REACH).argmax(dim=1).cpu()


def _some_pixels(
    count: int, textured: tuple[int, ...], features: Tensor, window: Window
) -> tuple[Tensor, Tensor]:
    places = window.share_of((window.target != NODATA).nonzero(), count)
    cells = interpolated(features.movedim(0, -1), window.target.shape, places)
    return cells.bfloat16().cpu(), texture_features(window.image, textured)[0][:, *places.T].T.cpu()
