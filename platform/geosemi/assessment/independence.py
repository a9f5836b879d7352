"""Finds the reference points that a map's model has learnt from."""

import numpy as np
import shapely
from numpy.typing import NDArray

from datasets_ingest.errors import refuse
from datasets_ingest.rasters.ground import Grid
from datasets_ingest.rasters.pixel_areas import pixel_areas
from datasets_ingest.schema.geometry import Box, unpack
from geosemi.assessment.class_map import ClassMap
from geosemi.assessment.reference import Reference, design_of
from geosemi.inference.segmentation.footprints import Footprint, exact_footprints

_NOTABLE = 0.03  # of a sample, beyond twice what the labelled area explains


def independent(reference: Reference, class_map: ClassMap, uri: str, insists: bool) -> Reference:
    """Raise for a sample that was trained on. Of other points, leave out those that were."""
    footprints, notices = _footprints(class_map)
    reference = reference._replace(notices=reference.notices + notices)
    seen, hectares = _on_labels(reference, footprints)
    cause = f"The map's model was trained on {seen.sum()} of the {len(seen)} points of {uri}."
    if designs := reference.designs:
        weights = design_of(designs).weights
        # A random sample meets labelled ground by that ground's share, and is still unbiased.
        is_biased = weights @ seen > 2 * hectares + _NOTABLE * weights.sum()
        if any(designs[0].sample.hex() in made.samples for made in class_map.made_from):
            cause, is_biased = f"The map's model was trained on the sample in {uri}.", True
        if not is_biased:
            return reference
    elif not seen.any():
        return reference
    elif not (seen.all() or insists):
        return reference.only(~seen, f"{cause} They are left out.")
    notice = refuse(cause, "Draw a new one with `geosemi sample`.", "--allow-overlap", insists)
    return reference._replace(notices=[*reference.notices, notice], is_biased=True)


def _footprints(class_map: ClassMap) -> tuple[list[Footprint], list[str]]:
    found, notices = [], []
    for folder, identity in {made.model for made in class_map.made_from if made.model}:
        if (exact := exact_footprints(folder, identity)) is not None:
            found += [footprint for footprint in exact if footprint.use == "train"]
        else:
            notices.append(
                f"The places of the training labels are no longer beside {folder}, so the points "
                "could not be checked against them."
            )
    return found, notices


def _on_labels(
    reference: Reference, footprints: list[Footprint]
) -> tuple[NDArray[np.bool_], float]:
    """Tell which points lie in the footprints, and measure those."""
    seen, hectares = np.zeros(len(reference.points), bool), 0.0
    for footprint in footprints:
        grid, boxes = Grid.of(footprint), unpack(footprint.boxes, 4)
        columns, rows = np.floor(
            np.nan_to_num(grid.to_pixels(reference.crs, reference.points), nan=-1)
        ).T
        hit = shapely.STRtree(shapely.box(*boxes.T)).query(
            shapely.points(rows + 0.5, columns + 0.5)
        )
        if grid.is_georeferenced and hit.size:
            seen[hit[0]] = True
            pixels = (boxes[:, 2:] - boxes[:, :2]).prod(axis=1).sum()
            hectares += pixels * pixel_areas(grid.part(Box(0, 0, 1, 1))).item() / 10_000
    return seen, hectares
