"""`geosemi sample`: a stratified random sample of a map, to be filled in for `assess`."""

import logging
from typing import Annotated, Any

from pydantic import Field, PositiveInt

from datasets_ingest.labels.geopackage import check_new_geopackage, write_points
from datasets_ingest.labels.own_files import DESIGN, REFERENCE
from datasets_ingest.rasters.ground import apply
from datasets_ingest.storage import uris
from geosemi.assessment.class_map import open_map
from geosemi.assessment.sampling import allocate, draw
from geosemi.metrics.estimators import sample_size
from geosemi.runtime.scope import command_scope
from geosemi.settings import MapClassesConfig, Seed, parse_settings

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
        extents = class_map.extents()
        pixels, total = (sum(column) for column in zip(*extents.values(), strict=True))
        shares = [extent.hectares / total for extent in extents.values()]
        expected = [config.expected_accuracy] * len(shares)
        needed = sample_size(shares, expected, config.standard_error, int(pixels))
        counts = allocate(extents, config.points or max(needed, 2 * len(extents)))
        places, designs = draw(class_map, extents, counts, config.seed)
        columns: dict[str, list[Any]] = {
            "id": [design.number for design in designs],
            REFERENCE: [None] * len(designs),
            "note": [None] * len(designs),
            DESIGN: [design.encode() for design in designs],
        }
        choices = {
            class_map.name(value): str(value) for value in sorted({*extents, *class_map.names})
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
