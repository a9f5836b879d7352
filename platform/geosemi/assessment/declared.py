"""A random sample that the user has drawn elsewhere."""

import numpy as np
from scipy.stats import binomtest

from datasets_ingest.errors import GeosemiError, counted, refuse
from datasets_ingest.labels.sample_design import PointDesign
from geosemi.assessment.class_map import NO_CLASS, ClassMap, Extent
from geosemi.assessment.reference import Reference

_IMPLAUSIBLE = 1e-4  # of a simple random sample's count in a class


def declared(
    reference: Reference, strata: ClassMap, design: str, uri: str, insists: bool
) -> Reference:
    """Give the points their design. Of a stratified sample, `strata`'s classes are the strata."""
    if reference.designs:
        raise GeosemiError(
            f"{uri} is from `geosemi sample`, and has its design. Leave --design out."
        )
    found = strata.values_at(reference.crs, reference.points)
    if not (on_map := found != NO_CLASS).any():
        raise GeosemiError(f"No point of {uri} lies on {strata.uri}. Check both CRSs.")
    if off := int((~on_map).sum()):
        reference = reference.only(on_map, f"Left out, as off the map: {counted(off, 'point')}.")
    extents, found = strata.extents(), found[on_map]
    pixels, total = (sum(column) for column in zip(*extents.values(), strict=True))
    notices = [f"The points are taken for a {design} random sample, as --design says."]
    if design == "simple":
        counts = {value: int((found == value).sum()) for value in extents}
        chances = {
            value: binomtest(count, len(found), min(1, extents[value].hectares / total)).pvalue
            for value, count in counts.items()
        }
        if chances[odd := min(chances, key=chances.__getitem__)] < _IMPLAUSIBLE:
            cause = (
                f"{counts[odd]} of the {len(found)} points of {uri} lie in {strata.name(odd)}, "
                f"which is {extents[odd].hectares / total:.1%} of the map, so they are no simple "
                "random sample."
            )
            notices.append(refuse(cause, "Try --design stratified.", "--allow-biased", insists))
            reference = reference._replace(is_biased=True)
        extents, found = {0: Extent(int(pixels), total)}, np.zeros_like(found)
    designs = [
        PointDesign(
            b"", value, extents[value].hectares, extents[value].pixels, n, total, len(found)
        )
        for n, value in enumerate(found.tolist(), 1)
    ]
    return reference._replace(designs=designs, notices=reference.notices + notices)
