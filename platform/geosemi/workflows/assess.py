"""`geosemi assess`: a map's areas and accuracies, with intervals, from reference points."""

import logging
from contextlib import nullcontext
from typing import Annotated, Any, Literal

from pydantic import Field

from datasets_ingest.errors import GeosemiError, warn
from datasets_ingest.labels.class_list import read_legend
from datasets_ingest.storage import uris
from geosemi.artifacts.guards import check_not_ours, check_own_files
from geosemi.artifacts.result import Result
from geosemi.artifacts.staging import as_file, as_files
from geosemi.assessment.class_map import open_map
from geosemi.assessment.declared import declared
from geosemi.assessment.independence import independent
from geosemi.assessment.reference import read_reference
from geosemi.assessment.result import Assessment, assess_map
from geosemi.assessment.zones import read_zones
from geosemi.metrics.estimators import Estimate
from geosemi.reports.pages import REPORT, render, with_interval
from geosemi.reports.tables import NOT_OBSERVED, as_markdown, write_csv
from geosemi.runtime.scope import command_scope
from geosemi.settings import MapClassesConfig, Uri, ZonesConfig, parse_settings

logger = logging.getLogger(__name__)

NUMBERS, TABLE, ZONES = "assessment.json", "assessment.csv", "zones.csv"
_ESTIMATES = ("area_ha", "users_accuracy", "producers_accuracy")


class AssessConfig(ZonesConfig, MapClassesConfig):
    HELP_GROUP = "Classes"

    class_field: Annotated[str, Field(min_length=1)] | None = None
    """The points' attribute that holds the true class, as a value or a name. Default: reference."""
    design: Literal["simple", "stratified"] | None = None
    """How you drew points of your own: at random over the whole map, or within each of its classes.
    They then give areas and intervals too."""
    strata: Uri | None = None
    """The map whose classes were the strata of --design stratified. Default: MAP."""
    allow_overlap: bool = False
    """Use points that the map's model was trained on. The estimates then have no intervals."""
    allow_biased: bool = False
    """Estimate from a sample with an empty stratum, with moved or scattered points, or of another
    area than the map's. The estimates then have no intervals."""

    def check(self) -> None:
        super().check()
        if self.strata and self.design != "stratified":
            raise GeosemiError("--strata goes with --design stratified. Give that too.")


@command_scope()
def assess(map: Any, *, reference: Any, out: uris.Location, **settings: Any) -> Result:
    """Estimate a map's class areas and accuracies, with 95 % confidence intervals.

    Args:
        map: A single-band raster of classes, or a folder with a `mosaic.vrt`.
        reference: The points from `sample`, with their true classes filled in.
        out: The folder for `assessment.json`, `assessment.csv` and `report.html`.
        **settings: The flags of `geosemi assess`, such as `class_field="truth"`.

    Returns:
        The content of `assessment.json`, with `oa` and `per_class`.
    """
    (config,), folder = parse_settings(as_files(settings), AssessConfig), uris.resolve(out)
    check_not_ours(folder)
    check_own_files(folder, Assessment.FORMAT, NUMBERS, TABLE, ZONES, REPORT)
    merged = read_legend(config.classes).merged if config.classes else {}
    with open_map(as_file(map), config.classes) as class_map:
        uri = uris.resolve(as_file(reference))
        points = read_reference(uri, config.class_field, class_map.names, merged)
        zones = read_zones(config.zones, config.zone_field, class_map) if config.zones else []
        if config.design:
            other = open_map(config.strata, None) if config.strata else nullcontext(class_map)
            with other as strata:
                points = declared(points, strata, config.design, uri, config.allow_biased)
        points = independent(points, class_map, uri, config.allow_overlap)
        result = assess_map(class_map, points, uri, config.allow_biased, zones)

    result.write(uris.join(folder, NUMBERS))
    _write_table(uris.join(folder, TABLE), result)
    _write_zones(uris.join(folder, ZONES), result)
    uris.write_bytes(uris.join(folder, REPORT), render("assessment.html", result=result))
    rows = [
        [c.name, f"{c.mapped_ha:,.1f}", with_interval(c.area_ha, "ha")]
        + [with_interval(accuracy) for accuracy in (c.users_accuracy, c.producers_accuracy)]
        for c in result.per_class
    ]
    if result.unobserved_ha:
        rows.append([NOT_OBSERVED, f"{result.unobserved_ha:,.1f}", "", "", ""])
    header = ["Class", "Mapped, ha", "Estimated, ha", "User's accuracy, %", "Producer's, %"]
    logger.info(f"{as_markdown(header, rows)}\n\nOverall accuracy, %: {with_interval(result.oa)}\n")
    for notice in result.notices:
        warn(notice)
    if result.zones:
        logger.info(f"{'Zones':<9}{uris.join(folder, ZONES)}")
    logger.info(f"{'Report':<9}{uris.join(folder, REPORT)}")
    return Result(folder, result.model_dump(mode="json"))


def _write_zones(uri: str, result: Assessment) -> None:
    parts = list(Estimate.model_fields)
    header = [
        "zone",
        "value",
        "name",
        "mapped_ha",
        "points",
        *(f"area_ha_{p}" for p in parts),
        "note",
    ]
    rows: list[list[Any]] = []
    for zone in result.zones:
        for c in zone.per_class:
            own = (value for _, value in c.area_ha)
            rows.append([zone.name, c.value, c.name, c.mapped_ha, c.points, *own, zone.note])
        if zone.unobserved_ha:
            rows.append(
                [zone.name, None, NOT_OBSERVED, zone.unobserved_ha, *[None] * (len(header) - 4)]
            )
    if rows:
        write_csv(uri, header, rows)
    else:
        uris.remove(uri)


def _write_table(uri: str, result: Assessment) -> None:
    parts = list(Estimate.model_fields)
    header = [
        "value",
        "name",
        "mapped_ha",
        "points",
        *(f"{e}_{p}" for e in _ESTIMATES for p in parts),
    ]
    rows = [
        [c.value, c.name, c.mapped_ha, c.points, *(v for e in _ESTIMATES for _, v in getattr(c, e))]
        for c in result.per_class
    ]
    if result.unobserved_ha:
        rows.append([None, NOT_OBSERVED, result.unobserved_ha, *[None] * (len(header) - 3)])
    notices = [" ".join(result.notices), *[None] * (len(rows) - 1)]
    write_csv(uri, [*header, "notices"], ([*r, n] for r, n in zip(rows, notices, strict=True)))
