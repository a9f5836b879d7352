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
from geosemi.nets.features import Textures, series_features
from geosemi.nets.forest import Forest
from geosemi.nets.probe import Probe

_NEIGHBOURS, _REACH = 15, 0.8
_TEXTURE_COMPONENTS, _TEXTURE_WEIGHT = 24, 1.2  # beside the encoder's features, which have 1
_SERIES_NEIGHBOURS, _SERIES_COMPONENTS = 10, 48


def smoothed_guesses(
    unlabelled: Pass, count: int, run: Run, forest: Forest, probe_weight: float, probe: Probe
) -> tuple[Tensor, Tensor]:
    """Return the encoder's features of `count` pixels, and their one-hot classes."""
    work = partial(_some_pixels, count, forest.textures)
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
    parts = (
        functional.normalize(cells),
        _TEXTURE_WEIGHT * _directions(textures, _TEXTURE_COMPONENTS),
    )
    return _agreed(functional.normalize(torch.cat(parts, dim=1)), _NEIGHBOURS, logits)


def smoothed_series(
    unlabelled: Pass, count: int, run: Run, forest: Forest
) -> tuple[Tensor, Tensor]:
    """Return the forest's features of `count` pixels, and their classes. Like series agree."""
    rows = torch.cat(run.map("Guess", unlabelled, forest.textures, partial(_some_rows, count)))
    assert forest.spec.series
    shapes = torch.cat(
        [rows[:, : forest.spec.bands], *series_features(rows, *forest.spec.series)], 1
    )
    return rows, _agreed(
        _directions(shapes, _SERIES_COMPONENTS), _SERIES_NEIGHBOURS, forest.head(rows)
    )


def _directions(rows: Tensor, components: int) -> Tensor:
    found = Projection.of(rows, components)(rows).float()
    found /= found.std(dim=0, correction=0).sqrt().clamp(min=1e-3)  # or brightness would rule
    return functional.normalize(found)


def _agreed(points: Tensor, neighbours: int, logits: Tensor) -> Tensor:
    guesses = (2 * logits.to(points.device)).softmax(dim=1)
    return propagate(*nearest_neighbours(points, neighbours), guesses, _REACH).argmax(dim=1).cpu()


def _some_rows(count: int, planes: Tensor, window: Window) -> Tensor:
    return planes[:, *window.share_of((window.target != NODATA).nonzero(), count).T].T.cpu()


def _some_pixels(
    count: int, textures: Textures, features: Tensor, window: Window
) -> tuple[Tensor, Tensor]:
    places = window.share_of((window.target != NODATA).nonzero(), count)
    cells = interpolated(features.movedim(0, -1), window.target.shape, places)
    return cells.bfloat16().cpu(), textures(window.image)[0][:, *places.T].T.cpu()
