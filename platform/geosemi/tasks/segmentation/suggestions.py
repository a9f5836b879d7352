"""Chooses the points whose labels should teach a model most."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn import functional

from datasets_ingest.errors import GeosemiError
from datasets_ingest.rasters.gdal import gdal_env
from datasets_ingest.rasters.ground import Grid, Points, apply, overlapping, transform_points
from datasets_ingest.rasters.pixel_areas import in_metres, pixel_areas
from datasets_ingest.schema.bands import varied_bands
from datasets_ingest.schema.geometry import Box, Cells, intersecting, unpack
from geosemi.engine.module_pass import Workers
from geosemi.inference.image_input import ImageInput
from geosemi.inference.segmentation.model import Model, ModelCard
from geosemi.inference.segmentation.sliding_window import PredictConfig, SlidingWindows
from geosemi.methods.segmentation.quick.head import uncertainty
from geosemi.nets.features import TEXTURED_BANDS, describe_pixels
from geosemi.tasks.segmentation.inputs import InputScene

_CANDIDATES = 20_000
_SMOOTHING = 5  # pixels: uncertain areas count, and not the mixed pixels along every boundary
_NEAR_A_LABEL = 2  # pixels
_LEAST_WINDOW = 256


class Candidates(NamedTuple):
    crs: Any
    points: Points
    metres: NDArray[Any]  # coordinates whose distances are those on the ground
    uncertainty: NDArray[Any]  # 1 minus the margin between the two likeliest classes
    features: NDArray[Any]
    square_metres: float  # that they stand for


class _Window(NamedTuple):
    input: ImageInput
    box: Box
    labelled: Cells
    share: float  # of its pixels to return
    seed: tuple[int, int]


@torch.no_grad()
def _candidates(card: ModelCard, network: SlidingWindows, window: _Window) -> NDArray[Any]:
    """Return a row for each candidate: its column, row and uncertainty, then its features."""
    source, box, labelled, share, seed = window
    with source.open() as image:
        pixels, valid = image.read(box)
    tensor = network.normalised(pixels[None], valid[None])
    probabilities = (network.logits(tensor).float() / (card.temperature or 1)).softmax(dim=1)
    unsure = uncertainty(probabilities.movedim(1, -1))
    unsure = functional.avg_pool2d(unsure, _SMOOTHING, 1, _SMOOTHING // 2, count_include_pad=False)
    for row in labelled.tolist():
        valid[Box(*row).grown(_NEAR_A_LABEL).clip(box).within(box)] = False
    rows, columns = np.nonzero(valid & (np.random.default_rng(seed).random(valid.shape) < share))
    appearance = describe_pixels(tensor, varied_bands(card.bands.names, TEXTURED_BANDS))[0]
    layers = torch.cat([unsure, probabilities[0], appearance / len(appearance) ** 0.5])
    found = layers.cpu().numpy()[:, rows, columns].T
    return np.column_stack([columns + box.left, rows + box.top, found])


def _labelled_boxes(model: Model, grids: Sequence[Grid]) -> list[Cells]:
    footprints = [footprint for footprint in model.card.footprints if footprint.is_exact]
    found = [np.empty((0, 4), np.int32) for _ in grids]
    theirs = [Grid.of(footprint) for footprint in footprints]
    for i, j in overlapping(grids, theirs):
        found[i] = np.vstack(
            [
                found[i],
                theirs[j].boxes_in(grids[i], unpack(footprints[j].boxes, 4).astype(np.int32)),
            ]
        )
    return found


def find_candidates(
    model: Model,
    scenes: Sequence[InputScene],
    megapixels: float,
    seed: int,
    workers: Workers,
) -> Candidates:
    """Run the model on random windows, and return random pixels of those that have no label."""
    side, crs = max(model.card.window, _LEAST_WINDOW), scenes[0].grid.crs
    every = [(i, box) for i, s in enumerate(scenes) for box in s.grid.box.cut(side, side)]
    shuffled = np.random.default_rng(seed).permutation(len(every))
    fitting = np.cumsum([every[n][1].pixels for n in shuffled]).searchsorted(
        megapixels * 1e6, "right"
    )
    taken = [every[n] for n in sorted(shuffled[: max(1, fitting)])]
    share = min(1.0, _CANDIDATES / sum(box.pixels for _, box in taken))
    with gdal_env():
        labelled = _labelled_boxes(model, [scene.grid for scene in scenes])
    windows = []
    for number, (i, own) in enumerate(taken):
        # A sliver at the edge would have no context, so its window reaches inwards.
        box = scenes[i].grid.box.square_around(own.top + side // 2, own.left + side // 2, side)
        near = labelled[i][intersecting(labelled[i], box)]
        windows.append(_Window(scenes[i].input, box, near, share, (seed, number)))
    network, work = partial(model.sliding, PredictConfig()), partial(_candidates, model.card)
    found = workers.map("Suggest", network, work, windows)
    tables, points, area = [], [], 0.0
    with gdal_env():
        for (i, own), table in zip(taken, found, strict=True):
            table, grid = table[(table[:, :2] >= (own.left, own.top)).all(axis=1)], scenes[i].grid
            tables.append(table)
            points.append(
                transform_points(grid.crs, crs, apply(grid.transform, table[:, :2] + 0.5))
            )
            area += (
                len(table) / share * pixel_areas(grid.part(Box.square(own.top, own.left, 1))).item()
            )
        if not len(table := np.vstack(tables)):
            raise GeosemiError("All of the imagery is nodata, or has labels already. Give more.")
        metres = in_metres(crs, np.vstack(points))
    return Candidates(crs, np.vstack(points), metres, table[:, 2], table[:, 3:], area)


def choose_points(found: Candidates, count: int, spacing: float | None, seed: int) -> list[int]:
    """Cluster the candidates, weighted by their uncertainty, and take a typical one of each.

    That is diverse mini-batch active learning (Zhdanov, 2019). Weightier clusters come first.
    """
    from sklearn.cluster import KMeans

    spacing = (found.square_metres / count) ** 0.5 / 4 if spacing is None else spacing
    weights = found.uncertainty**2 + 1e-6
    clusters = min(count, len(np.unique(found.features, axis=0)))
    kmeans = KMeans(clusters, n_init=1, max_iter=30, random_state=seed).fit(
        found.features, sample_weight=weights
    )
    order = np.argsort(-np.bincount(kmeans.labels_, weights, clusters), kind="stable")
    is_free, chosen = np.ones(len(weights), bool), list[int]()
    while len(chosen) < count and is_free.any():
        centre = kmeans.cluster_centers_[order[len(chosen) % clusters]]
        distances = np.square(found.features - centre).sum(axis=1)
        chosen.append(best := int(np.where(is_free, distances, np.inf).argmin()))
        is_free &= np.linalg.norm(found.metres - found.metres[best], axis=1) > spacing
    return chosen
