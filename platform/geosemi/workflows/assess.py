"""`geosemi assess`: a map's areas and accuracies, with intervals, from reference points."""

import logging
from typing import Annotated, Any

from pydantic import Field

from datasets_ingest.errors import warn
from datasets_ingest.labels.class_list import read_legend
from datasets_ingest.storage import uris
from geosemi.artifacts.guards import check_not_ours, check_own_files
from geosemi.artifacts.result import Result
from geosemi.assessment.class_map import open_map
from geosemi.assessment.independence import independent
from geosemi.assessment.reference import read_reference
from geosemi.assessment.result import Assessment, assess_map
from geosemi.metrics.estimators import Estimate
from geosemi.reports.pages import REPORT, render, with_interval
from geosemi.reports.tables import as_markdown, write_csv
from geosemi.runtime.scope import command_scope
from geosemi.settings import MapClassesConfig, parse_settings

logger = logging.getLogger(__name__)

NUMBERS, TABLE = "assessment.json", "assessment.csv"
UNOBSERVED = "not observed"
_ESTIMATES = ("area_ha", "users_accuracy", "producers_accuracy")


class AssessConfig(MapClassesConfig):
    HELP_GROUP = "Classes"

    class_field: Annotated[str, Field(min_length=1)] | None = None
    """The points' attribute that holds the true class, as a value or a name. Default: reference."""
    allow_overlap: bool = False
    """Use points that the map's model was trained on. The estimates then have no intervals."""
    allow_biased: bool = False
    """Estimate from a sample with an empty stratum, with moved or scattered points, or of another
    area than the map's. The estimates then have no intervals."""


@command_scope()
def assess(
    map: uris.Location, *, reference: uris.Location, out: uris.Location, **settings: Any
) -> Result:
    """Estimate a map's class areas and accuracies, with 95 % confidence intervals.

    Args:
        map: A single-band raster of classes, or a folder with a `mosaic.vrt`.
        reference: The points from `sample`, with their true classes filled in.
        out: The folder for `assessment.json`, `assessment.csv` and `report.html`.
        **settings: The flags of `geosemi assess`, such as `class_field="truth"`.

    Returns:
        The content of `assessment.json`, with `oa` and `per_class`.
    """
    (config,), folder = parse_settings(settings, AssessConfig), uris.resolve(out)
    check_not_ours(folder)
    check_own_files(folder, Assessment.FORMAT, NUMBERS, TABLE, REPORT)
    merged = read_legend(config.classes).merged if config.classes else {}
    with open_map(map, config.classes) as class_map:
        uri = uris.resolve(reference)
        points = read_reference(uri, config.class_field, class_map.names, merged)
        points = independent(points, class_map, uri, config.allow_overlap)
        result = assess_map(class_map, points, uri, config.allow_biased)

    result.write(uris.join(folder, NUMBERS))
    _write_table(uris.join(folder, TABLE), result)
    uris.write_bytes(uris.join(folder, REPORT), render("assessment.html", result=result))
    rows = [
        [c.name, f"{c.mapped_ha:,.1f}", with_interval(c.area_ha, "ha")]
        + [with_interval(accuracy) for accuracy in (c.users_accuracy, c.producers_accuracy)]
        for c in result.per_class
    ]
    if result.unobserved_ha:
        rows.append([UNOBSERVED, f"{result.unobserved_ha:,.1f}", "", "", ""])
    header = ["Class", "Mapped, ha", "Estimated, ha", "User's accuracy, %", "Producer's, %"]
    logger.info(f"{as_markdown(header, rows)}\n\nOverall accuracy, %: {with_interval(result.oa)}\n")
    for notice in result.notices:
        warn(notice)
    logger.info(f"{'Report':<9}{uris.join(folder, REPORT)}")
    return Result(folder, result.model_dump(mode="json"))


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
        rows.append([None, UNOBSERVED, result.unobserved_ha, *[None] * (len(header) - 3)])
    notices = [" ".join(result.notices), *[None] * (len(rows) - 1)]
    write_csv(uri, [*header, "notices"], ([*r, n] for r, n in zip(rows, notices, strict=True)))
