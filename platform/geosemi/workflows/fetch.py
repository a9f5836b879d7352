"""`geosemi fetch`: cloud-masked composites of an area, from a STAC catalogue."""

import hashlib
import logging
from importlib.util import find_spec
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PositiveFloat, PositiveInt

from datasets_ingest.errors import GeosemiError, counted, notify, warn
from datasets_ingest.rasters.gdal import gdal_env
from datasets_ingest.sources import areas
from datasets_ingest.storage import uris
from datasets_ingest.storage.locks import folder_lock
from geosemi import console
from geosemi.process import log_level
from geosemi.runtime.executor import waiting_out_outages
from geosemi.runtime.scope import command_scope
from geosemi.settings import CommaList, Settings, parse_settings

logger = logging.getLogger(__name__)

_ENOUGH_COVERAGE = 0.99


class FetchConfig(Settings):
    HELP_GROUP = "Composite"

    catalog: Annotated[str, BeforeValidator(str)] = "earth-search"
    """earth-search, planetary-computer, the address of a STAC API, or a saved item collection."""
    collection: str | None = None
    """The collection, such as sentinel-2-l2a or landsat-c2-l2."""
    aoi: CommaList | None = None
    """The area: a vector file, whose bounding box is taken, or WEST,SOUTH,EAST,NORTH in degrees."""
    datetime: CommaList | None = None
    """The dates, as 2024-06-01/2024-08-31, 2024-06 or 2024. Several ranges, with commas between
    them, are periods."""
    periods: PositiveInt = 1
    """Cut the dates into this many periods, whose composites are stacked as bands."""
    bands: CommaList | None = None
    """The bands, such as B02,B03,B04,B08 or red,nir. Default: Sentinel-2's ten of 10 and 20 m, or
    Landsat's six."""
    resolution: PositiveFloat | None = None
    """Ground sampling distance in metres. Default: that of the finest band."""
    crs: str | None = None
    """The CRS of the output, in metres. Default: the UTM zone of the area's centre."""
    clip: bool = False
    """Make nodata of the ground outside the polygons of --aoi."""
    max_cloud_cover: Annotated[float, Field(ge=0, le=100)] = 100
    """Leave out the items whose whole scene has more cloud than this, in per cent."""
    keep_clouds: bool = False
    """Take the median of all pixels, and not only of the clear ones."""
    allow_mismatch: bool = False
    """Use an item whose stated offset is in doubt, where no other covers the ground."""
    exclude: CommaList | None = None
    """The ids of items to leave out, with commas between them."""
    platform: CommaList | None = None
    """Take only the items of these satellites, such as landsat-8,landsat-9."""
    keep_tier_2: bool = False
    """Use Landsat's Tier 2 scenes, which may be misplaced, even where Tier 1 covers the ground."""
    dry_run: bool = False
    """Say what would be read, and stop."""

    def check(self) -> None:
        if not (self.aoi and self.datetime):
            raise GeosemiError("Give both --aoi and --datetime.")
        if not all(map(find_spec, ("pystac_client", "planetary_computer"))):
            raise GeosemiError(
                "fetch needs the extra `stac`. In the project's folder, run pip install '.[stac]'."
            )


@command_scope()
def fetch(*, out: uris.Location, **settings: Any) -> list[str]:
    """Write cloud-masked composites from a STAC catalogue, or finish an interrupted fetch.

    Args:
        out: The folder that gets `images/` and `fetch.json`.
        **settings: The flags of `geosemi fetch`, such as `aoi="area.gpkg"` and
            `datetime="2024-06"`.

    Returns:
        The composites' URIs.
    """
    (config,), folder = parse_settings(settings, FetchConfig), uris.resolve(out)
    from datasets_ingest.sources import (
        asset_files,
        fetching,
        item_choice,
        offsets,
        stac,
        stac_assets,
    )

    # Check all that can be checked at once.
    dates = areas.parse_periods(config.datetime, config.periods)
    catalog = stac.catalog_uri(config.catalog)
    with gdal_env():
        crs = areas.choose_crs(shape := areas.read_area(config.aoi), config.crs)
    request = config.model_dump(exclude={"dry_run", "exclude", "allow_mismatch"}) | {
        "catalog": catalog
    }
    request["aoi"] = [*shape.bounds, hashlib.sha256(shape.wkb).hexdigest()[:16] * config.clip]
    record = fetching.earlier_record(folder, request)

    # Search, and find each item's bands. Libraries would log the signed addresses.
    ground = areas.split_at_antimeridian(shape.envelope.buffer(0.005, join_style="mitre"))
    span = min(start for start, _ in dates), max(end for _, end in dates)
    with (
        log_level(logging.CRITICAL, "rasterio", "urllib3", "pystac_client"),
        waiting_out_outages(),
        gdal_env(),
    ):
        items = stac.search(stac.Query(catalog, config.collection, ground, *span))
        items = item_choice.of_platforms(items, config.platform)
        items = item_choice.without_cloudy(items, config.max_cloud_cover)
        taken = {item.id for item in (record.items if record else items)}
        taken -= {name.strip() for name in (config.exclude or "").split(",")}
        items = [item for item in items if item.id in taken]
        wanted = [name.strip() for name in config.bands.split(",")] if config.bands else None
        stac_assets.check_numbers(items, wanted)
        signs = catalog == stac.CATALOGS["planetary-computer"]

        def prepare(item: Any) -> Any:
            return asset_files.with_layouts(stac_assets.observe(item, wanted, signs), ground)

        found = item_choice.complete(items, prepare, may_skip=not record)
        found = fetching.as_recorded(folder, found, record) if record else item_choice.newest(found)
        periods = item_choice.by_period(found, dates)
        area, shift = fetching.choose_area(
            shape, crs, config.resolution, config.clip, found, folder
        )
        checks = 0 if record else sum(map(offsets.needs_check, found)) * offsets.BYTES_TO_CHECK
        if not record:
            trust = (area, config.keep_clouds, config.allow_mismatch, config.keep_tier_2)
            periods = [item_choice.trusted(period, *trust) for period in periods]
        shift = record.shift if record else shift
        plan = fetching.FetchPlan(folder, area, dates, periods, config.keep_clouds, shift)
        logger.info(
            f"{counted(len(plan.observations), 'item')} for {area.grid.box.width:,} x "
            f"{area.grid.box.height:,} px of {area.grid.transform.a:g} m in {crs}. "
            f"{len(plan.pending())} of {counted(len(plan.files), 'file')} to write, from about "
            f"{(plan.bytes_to_read() + checks) / 1e6:,.1f} MB of imagery."
        )
        if config.dry_run:
            return []

        # Write the composites.
        with (
            folder_lock(folder, lambda: notify(f"Waiting for another fetch into {folder}.")),
            console.progress("Fetch", "{done} %") as advance,
        ):
            if not record:
                plan.write_record(request)
            coverage = plan.run(lambda share: advance(round(100 * share), 100))

    for share, period in zip(coverage, dates, strict=True):
        if share < _ENOUGH_COVERAGE:
            warn(
                f"{1 - share:.0%} of the area has no clear pixel "
                f"{areas.describe_dates(period)}, and is nodata. A longer period would "
                "fill more of it."
            )
    logger.info(f"The composites are in {folder}/images, and their items in {fetching.RECORD}.")
    return list(plan.files)
