"""Checks that the filled points are still a probability sample of the map."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.errors import counted
from datasets_ingest.labels.sample_design import PointDesign
from datasets_ingest.rasters.ground import LONGITUDE_LATITUDE, is_on_globe
from datasets_ingest.rasters.pixel_areas import in_metres
from geosemi.assessment.class_map import ClassMap
from geosemi.assessment.reference import Reference

_NEARLY_COMPLETE, _SAME_AREA = 0.9, 0.01
_SHOWN = 10


def in_order(designs: Sequence[PointDesign]) -> NDArray[np.bool_]:
    """Select the longest run of ids that is nearly all filled. Any run is a random sample."""
    numbers = np.array([design.number for design in designs])
    ids = np.sort(numbers)
    # From the i-th id to the j-th is nearly complete if surplus[j] >= surplus[i] - the slack.
    surplus = np.arange(len(ids)) - _NEARLY_COMPLETE * ids
    lowest = np.minimum.accumulate(surplus) - (1 - _NEARLY_COMPLETE) - 1e-9
    starts = np.searchsorted(-lowest, -surplus)
    end = int((np.arange(len(ids)) - starts).argmax())
    return np.asarray((numbers >= ids[starts[end]]) & (numbers <= ids[end]))


def faults(
    reference: Reference, class_map: ClassMap, on_map: NDArray[np.bool_]
) -> Iterator[tuple[str, str]]:
    """Yield the cause and the fix of each way in which the design is broken."""
    designs = reference.designs or []
    sampled, covered = designs[0].total_hectares, {d.stratum: d.hectares for d in designs}
    if (missing := sampled - sum(covered.values())) > 1e-9 * sampled:
        names = [class_map.name(value) for value in class_map.extents() if value not in covered]
        yield (
            f"No point is filled in {missing / sampled:.1%} of the area"
            f"{f', which is mapped as {names[0]}' if names else ''}.",
            "Fill in more points, in the order of their id.",
        )
    mapped = sum(extent.hectares for extent in class_map.extents().values())
    if abs(mapped / sampled - 1) > _SAME_AREA or (~on_map).mean() > 2 * _SAME_AREA:
        yield (
            f"The map covers {mapped:,.1f} ha, but the sample was drawn from {sampled:,.1f} ha, "
            f"and {counted(int((~on_map).sum()), 'point')} miss it.",
            "Give the map of the sampled area, or draw a sample of this one.",
        )
    if moved := _moved(reference, class_map):
        yield (
            f"{counted(len(moved), 'point')} lie away from where they were drawn, such as the ids "
            f"{', '.join(map(str, sorted(moved)[:_SHOWN]))}.",
            "The same `geosemi sample` command gives their places again: judge them there.",
        )
    if 2 * in_order(designs).sum() < len(designs):
        yield (
            f"The {len(designs)} filled points are scattered through the sample's "
            f"{designs[0].total_points} ids, so they may be of one region or the easy ones.",
            "Fill in the gaps, in the order of the ids.",
        )


def _moved(reference: Reference, class_map: ClassMap) -> list[int]:
    designs, crs = reference.designs or [], class_map.grid.crs
    drawn = np.array([(design.longitude, design.latitude) for design in designs])
    then = in_metres(LONGITUDE_LATITUDE if is_on_globe(crs) else None, drawn)
    now = in_metres(reference.crs if is_on_globe(crs) and reference.crs else crs, reference.points)
    distances = np.linalg.norm(now - then, axis=1)
    return [d.number for d, far in zip(designs, distances, strict=True) if 0 < d.reach < far]
