"""`geosemi sample`: a stratified random sample of a map, to be filled in for `assess`."""

import logging
from typing import Annotated, Any

from pydantic import Field, PositiveInt

from datasets_ingest.errors import GeosemiError
from datasets_ingest.labels.geopackage import check_new_geopackage, write_points
from datasets_ingest.labels.own_files import DESIGN, REFERENCE
from datasets_ingest.rasters.ground import apply
from datasets_ingest.storage import uris
from geosemi.assessment.class_map import BufferedMap, open_map
from geosemi.assessment.sampling import allocate, draw
from geosemi.metrics.estimators import sample_size
from geosemi.runtime.scope import command_scope
from geosemi.settings import CommaList, MapClassesConfig, Seed, parse_settings

logger = logging.getLogger(__name__)


class SampleConfig(MapClassesConfig):
    HELP_GROUP = "Sampling design"

    points: PositiveInt | None = None
    """Number of points. Default: as many as --standard-error takes."""
    standard_error: Annotated[float, Field(ge=0.001, lt=0.5)] = 0.015
    """The wanted standard error of the overall accuracy. Its 95 % interval is twice that either
    way."""
    expected_accuracy: Annotated[float, Field(gt=0, lt=1)] = 0.75
    """The user's accuracy that you expect of each class, which sizes the sample."""
    buffer: Annotated[int, Field(ge=0, le=50)] = 3
    """In a change map, unchanged ground within this many pixels of change is a stratum of its own,
    since most of what the map misses lies there. 0 makes none."""
    unchanged: Annotated[CommaList, Field(pattern=r"^\d+(,\s*\d+)*$")] | None = None
    """The values that are no change, in a change map that geosemi has not made."""
    seed: Seed = 0
    """Seed of the sampling, beside the map's own content."""


@command_scope()
def sample(map: uris.Location, *, out: uris.Location, **settings: Any) -> str:
    """Draw a stratified random sample of a map, as points with an empty field `reference`.

    Args:
        map: A single-band raster of classes, or a folder with a `mosaic.vrt`.
        out: A new GeoPackage.
        **settings: The flags of `geosemi sample`, such as `points=500`.

    Returns:
        The GeoPackage's URI.
    """
    (config,), target = parse_settings(settings, SampleConfig), check_new_geopackage(out)
    with open_map(map, config.classes) as class_map:
        classes = class_map.extents()
        given = [int(value) for value in config.unchanged.split(",")] if config.unchanged else None
        if strays := {*(given or ())} - classes.keys():
            raise GeosemiError(f"{class_map.uri} has no value {min(strays)}. Correct --unchanged.")
        unchanged = (given or class_map.unchanged) if config.buffer else []
        strata = BufferedMap(class_map, unchanged, config.buffer) if unchanged else class_map
        extents = strata.extents()
        pixels, total = (sum(column) for column in zip(*extents.values(), strict=True))
        shares = [extent.hectares / total for extent in extents.values()]
        expected = [config.expected_accuracy] * len(shares)
        needed = sample_size(shares, expected, config.standard_error, int(pixels))
        counts = allocate(extents, config.points or max(needed, 2 * len(extents)), unchanged)
        places, designs = draw(strata, extents, counts, config.seed)
        columns: dict[str, list[Any]] = {
            "id": [design.number for design in designs],
            REFERENCE: [None] * len(designs),
            "note": [None] * len(designs),
            DESIGN: [design.encode() for design in designs],
        }
        choices = {
            class_map.name(value): str(value) for value in sorted({*classes, *class_map.names})
        }
        points = apply(class_map.grid.transform, places + 0.5)
        write_points(target, class_map.grid.crs, points, columns, {REFERENCE: choices}, [DESIGN])

    logger.info(f"{'points':>8}{'of the map':>12}  class")
    for (value, count), share in zip(counts.items(), shares, strict=True):
        logger.info(f"{count:>8}{share:>12.1%}  {class_map.name(value)}")
    logger.info(
        f"\nWrote {len(designs)} points to {target}\nFill in `{REFERENCE}` in their order, without "
        "looking at the map. Then run `geosemi assess`."
    )
    return target
