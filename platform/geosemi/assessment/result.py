"""What assessment.json holds, and its estimation from a map and reference points."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.errors import GeosemiError, counted, refuse
from datasets_ingest.labels.sample_design import PointDesign
from datasets_ingest.storage.documents import Document, Record
from geosemi.assessment.class_map import BUFFER, NO_CLASS, ClassMap, Extent
from geosemi.assessment.design_checks import faults, in_order
from geosemi.assessment.reference import Reference, design_of
from geosemi.assessment.zones import Zone
from geosemi.metrics.estimators import Estimate, estimate_class, plain_ratio

_FEW_POINTS = 30  # of a class, below which the normal approximation is poor
_TOO_FEW = "too few points"


class ClassAssessment(Record):
    value: int
    name: str
    mapped_ha: float  # by counting pixels
    points: int  # whose reference is this class
    area_ha: Estimate
    users_accuracy: Estimate
    producers_accuracy: Estimate


class ZoneClass(Record):
    value: int
    name: str
    mapped_ha: float
    points: int
    area_ha: Estimate


class ZoneAssessment(Record):
    name: str
    total_ha: float  # that the map shows
    unobserved_ha: float  # its nodata, and what lies outside it
    points: int
    note: str  # why it has no estimates
    oa: Estimate
    per_class: list[ZoneClass]


class Assessment(Document):
    FORMAT: ClassVar[str] = "geosemi-assessment"
    VERSION: ClassVar[int] = 2

    map: str
    reference: str
    is_probability_sample: bool
    points: int
    total_ha: float
    unobserved_ha: float = 0  # the map's nodata, such as clouds
    oa: Estimate
    per_class: list[ClassAssessment]
    counts: list[list[int]]  # of points: a row for each map class, a column for each reference
    notices: list[str]
    zones: tuple[ZoneAssessment, ...] = ()


def _usable(reference: Reference, class_map: ClassMap, uri: str, insists: bool) -> Reference:
    """Raise for a broken design, and keep the points that are a random sample."""
    on_map = class_map.values_at(reference.crs, reference.points) != NO_CLASS
    if not on_map.any():
        raise GeosemiError(f"No point of {uri} lies on {class_map.uri}. Check both CRSs.")
    if not reference.designs:
        return reference
    if broken := [
        refuse(f"{uri}: {cause}", fix, "--allow-biased", insists)
        for cause, fix in faults(reference, class_map, on_map)
    ]:
        return reference._replace(notices=reference.notices + broken, is_biased=True)
    if (kept := in_order(reference.designs)).all():
        return reference
    notice = f"Left out: {counted(int((~kept).sum()), 'point')} filled in out of the ids' order."
    return _usable(reference.only(kept, notice), class_map, uri, insists)


def assess_map(
    class_map: ClassMap,
    reference: Reference,
    uri: str,
    allow_biased: bool = False,
    zones: Sequence[Zone] = (),
) -> Assessment:
    reference = _usable(reference, class_map, uri, allow_biased)
    mapped, true = class_map.values_at(reference.crs, reference.points), reference.values
    on_map = mapped != NO_CLASS
    extents, notices = class_map.extents(), list(reference.notices)
    values, total = sorted({*extents, *true.tolist()}), sum(e.hectares for e in extents.values())
    if off := int((~on_map).sum()):
        notices.append(
            f"Off the map or on its nodata, and in no accuracy: {counted(off, 'point')}."
        )
    if absent := [class_map.name(value) for value in values if value not in extents]:
        notices.append(f"In the reference, but nowhere on the map: {', '.join(absent)}.")
    if designs := reference.designs:
        design = design_of(designs)
        notices += _design_notices(designs, class_map)
        total, oa = design.weights.sum(), design.ratio(mapped == true, on_map)
        rows = [estimate_class(design, mapped == v, true == v, on_map) for v in values]
        if BUFFER in design.stratum:  # change is rare
            everywhere = np.ones_like(on_map)
            shares = (design.rare_ratio(true == value, everywhere) for value in values)
            rows = [row._replace(share=share) for row, share in zip(rows, shares, strict=True)]
        estimates = [(row.share.times(total), row.users, row.producers) for row in rows]
        if reference.is_biased:
            notices.append(
                "The design is broken, so the estimates are biased and have no interval."
            )
            oa, estimates = _bare(oa), [(_bare(a), _bare(b), _bare(c)) for a, b, c in estimates]
    else:
        notices.append(
            "These points are no probability sample from `geosemi sample`. The accuracies are "
            "plain shares of them, with no intervals, and no area is estimated. If you drew them "
            "at random, say how with --design."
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
    if unobserved := class_map.unobserved_hectares:
        notices.append(
            f"{unobserved:,.1f} ha, {unobserved / (unobserved + total):.0%} of the map's extent, "
            "are cloud or other nodata. No class's area includes them."
        )
    notices += dict.fromkeys(w for made in class_map.made_from for w in made.warnings)
    is_sample = bool(designs) and not reference.is_biased
    by_zone = [_in_zone(zone, class_map, reference, mapped, values) for zone in zones]
    if lacking := [zone.name for zone in by_zone if zone.note == _TOO_FEW]:
        listed = ", ".join(lacking[:10]) + ", ..." * bool(lacking[10:])
        notices.append(f"With under {_FEW_POINTS} points, these zones have no estimates: {listed}.")
    pairs = Counter(zip(mapped.tolist(), true.tolist(), strict=True))
    return Assessment(
        map=class_map.uri,
        reference=uri,
        is_probability_sample=is_sample,
        points=len(true),
        zones=tuple(by_zone),
        total_ha=total,
        unobserved_ha=unobserved,
        oa=oa,
        per_class=per_class,
        counts=[[pairs[row, column] for column in values] for row in values],
        notices=notices + (_interval_notices(per_class) if is_sample else []),
    )


def _in_zone(
    zone: Zone, class_map: ClassMap, reference: Reference, mapped: NDArray[Any], values: list[int]
) -> ZoneAssessment:
    """Estimate a zone as a domain of the one sample: each class's share, times its known area."""
    extents, true, designs = zone.extents(class_map), reference.values, reference.designs
    unobserved = extents.pop(NO_CLASS, Extent(0, 0)).hectares + zone.hectares_outside
    inside = zone.holds(class_map.grid, reference.crs, reference.points) & (mapped != NO_CLASS)
    total, note = sum(e.hectares for e in extents.values()), ""
    oa, areas = Estimate(), [Estimate()] * len(values)
    if not designs or reference.is_biased:
        note = "no probability sample"
    elif inside.sum() < _FEW_POINTS:
        note = _TOO_FEW
    else:
        design = design_of(designs)
        oa = design.rare_ratio((mapped == true) & inside, inside)
        areas = [design.rare_ratio((true == v) & inside, inside).times(total) for v in values]
    per_class = [
        ZoneClass(
            value=value,
            name=class_map.name(value),
            mapped_ha=extents.get(value, Extent(0, 0)).hectares,
            points=(inside & (true == value)).sum(),
            area_ha=area,
        )
        for value, area in zip(values, areas, strict=True)
    ]
    sizes = {"total_ha": total, "unobserved_ha": unobserved, "points": inside.sum()}
    return ZoneAssessment(name=zone.name, **sizes, note=note, oa=oa, per_class=per_class)


def _bare(value: Estimate) -> Estimate:
    return Estimate(estimate=value.estimate)


def _design_notices(designs: list[PointDesign], class_map: ClassMap) -> list[str]:
    notices = []
    if single := [s for s, count in Counter(d.stratum for d in designs).items() if count == 1]:
        notices.append(
            f"These strata have one filled point, so their variance is a cautious guess: "
            f"{', '.join(map(class_map.name, single))}."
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
