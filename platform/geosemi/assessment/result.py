"""What assessment.json holds, and its estimation from a map and reference points."""

from collections import Counter
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from datasets_ingest.errors import GeosemiError, counted
from datasets_ingest.storage.documents import Document, Record
from geosemi.assessment.class_map import NO_CLASS, ClassMap, Extent
from geosemi.assessment.reference import Reference
from geosemi.assessment.sampling import PointDesign
from geosemi.metrics.estimators import Design, Estimate, estimate_class, plain_ratio

_FEW_POINTS = 30  # of a class, below which the normal approximation is poor
_SAME_AREA = 0.01


class ClassAssessment(Record):
    value: int
    name: str
    mapped_ha: float  # by counting pixels
    points: int  # whose reference is this class
    area_ha: Estimate
    users_accuracy: Estimate
    producers_accuracy: Estimate


class Assessment(Document):
    FORMAT: ClassVar[str] = "geosemi-assessment"
    VERSION: ClassVar[int] = 1

    map: str
    reference: str
    is_probability_sample: bool
    points: int
    total_ha: float
    oa: Estimate
    per_class: list[ClassAssessment]
    counts: list[list[int]]  # of points: a row for each map class, a column for each reference
    notices: list[str]


def assess_map(class_map: ClassMap, reference: Reference, uri: str) -> Assessment:
    mapped, true = class_map.values_at(reference.crs, reference.points), reference.values
    if not (on_map := mapped != NO_CLASS).any():
        raise GeosemiError(f"No point of {uri} lies on {class_map.uri}. Check both CRSs.")
    extents, notices = class_map.extents(), list(reference.notices)
    values, total = sorted({*extents, *true.tolist()}), sum(e.hectares for e in extents.values())
    if off := int((~on_map).sum()):
        notices.append(
            f"Off the map or on its nodata, and in no accuracy: {counted(off, 'point')}."
        )
    if absent := [class_map.name(value) for value in values if value not in extents]:
        notices.append(f"In the reference, but nowhere on the map: {', '.join(absent)}.")
    if designs := reference.designs:
        design = Design(*np.array([(d.stratum, d.hectares, d.pixels) for d in designs]).T)
        notices += _design_notices(designs, total, class_map)
        total, oa = design.weights.sum(), design.ratio(mapped == true, on_map)
        rows = [estimate_class(design, mapped == v, true == v, on_map) for v in values]
        estimates = [(row.share.times(total), row.users, row.producers) for row in rows]
    else:
        notices.append(
            "These points are no probability sample from `geosemi sample`. The accuracies are "
            "plain shares of them, with no intervals, and no area is estimated."
        )
        oa = plain_ratio(hits := mapped == true, on_map)
        estimates = [
            (
                Estimate(),
                plain_ratio(hits & (true == v), mapped == v),
                plain_ratio(hits & (true == v), on_map & (true == v)),
            )
            for v in values
        ]
    per_class = [
        ClassAssessment(
            value=value,
            name=class_map.name(value),
            mapped_ha=extents.get(value, Extent(0, 0)).hectares,
            points=(true == value).sum(),
            area_ha=area,
            users_accuracy=users,
            producers_accuracy=producers,
        )
        for value, (area, users, producers) in zip(values, estimates, strict=True)
    ]
    pairs = Counter(zip(mapped.tolist(), true.tolist(), strict=True))
    return Assessment(
        map=class_map.uri,
        reference=uri,
        is_probability_sample=bool(designs),
        points=len(true),
        total_ha=total,
        oa=oa,
        per_class=per_class,
        counts=[[pairs[row, column] for column in values] for row in values],
        notices=notices + (_interval_notices(per_class) if designs else []),
    )


def _design_notices(designs: list[PointDesign], mapped_ha: float, class_map: ClassMap) -> list[str]:
    areas: Mapping[int, float] = {design.stratum: design.hectares for design in designs}
    sampled, notices = designs[0].total_hectares, []
    if (missing := sampled - sum(areas.values())) > 1e-9 * sampled:
        notices.append(
            f"Some strata have no filled point. Their {missing:,.4g} ha, {missing / sampled:.1%} "
            "of the area, are in no estimate."
        )
    if single := [s for s, count in Counter(d.stratum for d in designs).items() if count == 1]:
        notices.append(
            f"These strata have one filled point, so their variance is a cautious guess: "
            f"{', '.join(map(class_map.name, single))}."
        )
    if abs(mapped_ha / sampled - 1) > _SAME_AREA:
        notices.append(
            f"The map covers {mapped_ha:,.1f} ha, but the sample was drawn from {sampled:,.1f} ha. "
            "The estimates are of the sampled area."
        )
    return notices


def _interval_notices(per_class: list[ClassAssessment]) -> list[str]:
    widened = [c.name for c in per_class if 0 in (c.users_accuracy.se, c.producers_accuracy.se)]
    few = [c.name for c in per_class if c.points < _FEW_POINTS]
    notices = {
        "No error of some kind was sampled, so Wilson's bounds widen the intervals of": widened,
        f"With under {_FEW_POINTS} points, intervals miss the truth more than 1 time in 20": few,
    }
    return [f"{text}: {', '.join(names)}." for text, names in notices.items() if names]
