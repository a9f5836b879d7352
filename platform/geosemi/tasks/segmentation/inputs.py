"""Fits users' images to a segmentation model, and finds those that adjoin each other."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely

from datasets_ingest.errors import warn_all
from datasets_ingest.layouts.dfc2022 import ELEVATION, with_elevation
from datasets_ingest.rasters.band_files import stack_coincident, stacking_notice
from datasets_ingest.rasters.ground import Grid
from datasets_ingest.rasters.imagery import BandFiles, ImageSource, open_image
from datasets_ingest.schema.bands import find_bands
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.sensors import Reading
from geosemi.inference.input_checks import (
    check_radiometry,
    check_resampled,
    unapplied_offset_warnings,
    untagged_nodata_warnings,
    value_range_warnings,
    wanted_resolution,
)
from geosemi.inference.segmentation.model import ModelCard
from geosemi.inference.segmentation.scenes import Context, MapJob
from geosemi.settings import InputAdaptConfig

_ALIGNED = 0.01  # of a pixel


class InputScene(NamedTuple):
    image: ImageSource
    job: MapJob  # which reads it, and writes nothing yet
    grid: Grid
    kind: object  # equal for images that could be parts of one
    warnings: list[str]


def prepare_images(
    images: Sequence[ImageSource], card: ModelCard, adapt: InputAdaptConfig
) -> list[ImageSource]:
    wanted_resolution(adapt.resample, card.resolution)
    if len(card.bands.names) > 1:
        given, images = set(images), stack_coincident(images)
        warn_all([stacking_notice(image) for image in images if image not in given])
    return [image if adapt.bands else _with_bands(image, card) for image in images]


def _with_bands(image: ImageSource, card: ModelCard) -> ImageSource:
    """Select the band files that the model takes; in DFC2022, add the elevation."""
    wanted = card.bands.names
    if isinstance(image, BandFiles):
        positions = find_bands([name for name, _ in image.parts], wanted, card.data_bands) or ()
        parts = tuple((name, image.parts[i][1]) for name, i in zip(wanted, positions, strict=False))
        return image._replace(parts=parts or image.parts)
    is_dfc = wanted[-1] == ELEVATION and image.uri.split("/")[-2] == "BDORTHO"
    return with_elevation(image) if is_dfc else image


def inspect_scene(source: ImageSource, card: ModelCard, adapt: InputAdaptConfig) -> InputScene:
    """Raise unless the model can run on an image."""
    resolution, expected = wanted_resolution(adapt.resample, card.resolution), card.bands.radiometry
    reading = Reading(bool(expected), bool(adapt.keep_clouds))
    with open_image(source, resolution, reading=reading) as image:
        image.check_ending()
        check_resampled(image, resolution)
        bands = tuple(card.find_bands(image.uri, image.band_names, adapt.bands))
        dtype = card.bands.dtype if adapt.rescale else image.dtype.name
        grid = Grid.of(image.dataset)
        steps = [float(f"{step:.9g}") for step in (*grid.transform[:2], *grid.transform[3:5])]
        kind = (source.uri.rpartition("/")[0], str(grid.crs), *steps, image.band_names, image.dtype)
        warnings = [
            *check_radiometry(image.uri, image.radiometry, dtype, expected, adapt.rescale),
            *unapplied_offset_warnings(source, expected, adapt.rescale),
            *card.imagery_warnings(image.uri, dtype, image.resolution),
        ]
    with open_image(source, bands=bands, reading=reading) as image:
        warnings += untagged_nodata_warnings(image)
        warnings += value_range_warnings(image, card.bands, adapt.rescale)
    job = MapJob(
        source, None, bands=bands, resolution=resolution, rescale=adapt.rescale, reading=reading
    )
    return InputScene(source, job, grid, kind, warnings)


def find_contexts(scenes: Sequence[InputScene], reach: int) -> dict[ImageSource, Context]:
    """Place each image among those of its folder that it adjoins on one pixel grid.

    Images that overlap may be of different dates, so they stay alone.
    """
    groups: dict[object, list[InputScene]] = {}
    for scene in scenes:
        if scene.grid.is_georeferenced:
            groups.setdefault(scene.kind, []).append(scene)
    contexts: dict[ImageSource, Context] = {}
    for group in groups.values():
        while len(group) > 1:
            to_pixels, placed, rest = ~group[0].grid.transform, {}, []
            for scene in group:
                corner = np.array((to_pixels @ scene.grid.transform @ (0, 0))[::-1])
                if np.abs(corner - corner.round()).max() < _ALIGNED:
                    placed[scene.image] = Box(
                        *(np.tile(corner.round(), 2) + scene.grid.box).astype(int).tolist()
                    )
                else:
                    rest.append(scene)
            contexts |= _contexts_on_one_grid(placed, reach)
            group = rest
    return contexts


def _contexts_on_one_grid(placed: dict[ImageSource, Box], reach: int) -> dict[ImageSource, Context]:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    def pairs(boxes: Sequence[Box], margin: float) -> np.ndarray:
        edges = np.array(boxes, float).reshape(-1, 4)
        tree = shapely.STRtree(shapely.box(*edges.T))
        found = tree.query(shapely.box(*(edges + np.array([-1, -1, 1, 1]) * margin).T))
        return np.asarray(found[:, found[0] != found[1]])

    overlapping = set(pairs(list(placed.values()), -0.25)[0].tolist())
    images = [image for number, image in enumerate(placed) if number not in overlapping]
    boxes = [placed[image] for image in images]
    if not len((touching := pairs(boxes, 0))[0]):
        return {}
    _, parts = connected_components(
        coo_array((np.ones(len(touching[0])), tuple(touching)), [len(boxes)] * 2)
    )
    edges, near = np.array(boxes), dict[int, list[int]]()
    wholes = {
        part: Box(
            *edges[parts == part, :2].min(0).tolist(), *edges[parts == part, 2:].max(0).tolist()
        )
        for part in set(parts.tolist())
    }
    for own, other in pairs(boxes, reach).T.tolist():
        if parts[own] == parts[other]:
            near.setdefault(own, []).append(other)
    return {
        images[own]: Context(
            (whole := wholes[parts[own]]).relative_to(whole),
            boxes[own].relative_to(whole),
            tuple((images[i], boxes[i].relative_to(whole)) for i in sorted(others)),
        )
        for own, others in near.items()
    }
