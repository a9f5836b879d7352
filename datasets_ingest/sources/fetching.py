"""The plan of a fetch, and its record, by which a stopped one continues."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pystac
import shapely
from odc.stac import parse_item

from datasets_ingest.errors import GeosemiError, refuse, warn_all
from datasets_ingest.rasters.warp import bounds
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.sensors import Scaling
from datasets_ingest.sources import composites
from datasets_ingest.sources.areas import AreaOfInterest, Dates, cover, ground_of
from datasets_ingest.sources.stac import acquired
from datasets_ingest.sources.stac_assets import CheckedOffset, Observation, with_checked_offset
from datasets_ingest.storage import uris
from datasets_ingest.storage.documents import Document, Record

RECORD = "fetch.json"
_THREADS = 8
_UNCOVERED = 0.001  # of an item's ground: the slivers between footprints
_COMPRESSED_BYTES = 1.5  # of a 16-bit pixel, roughly


class UsedItem(Record):
    id: str
    datetime: str
    assets: dict[str, str]  # their addresses, unsigned
    scaling: tuple[Scaling, ...]  # of each band


class FetchRecord(Document):
    FORMAT: ClassVar[str] = "geosemi-fetch"
    VERSION: ClassVar[int] = 1

    request: dict[str, Any]
    bands: tuple[str, ...]
    periods: tuple[Dates, ...]
    items: tuple[UsedItem, ...]


def earlier_record(out: str, request: dict[str, Any]) -> FetchRecord | None:
    """Read the record of the same request in `out`. Raises if something else is there."""
    uris.check_writable(out)
    if uris.find_file(out):
        raise GeosemiError(f"{out} is a file. Give --out a folder.")
    if not uris.find_file(out, RECORD):
        if any(name.startswith("composite_") for name in uris.list_files(uris.join(out, "images"))):
            raise GeosemiError(f"{out} holds composites without a {RECORD}. Choose another --out.")
        return None
    record = FetchRecord.read(uris.join(out, RECORD))
    if changed := [key for key, value in request.items() if record.request.get(key) != value]:
        flags = ", ".join(f"--{key.replace('_', '-')}" for key in changed)
        raise GeosemiError(f"{out} holds a fetch with another {flags}. Choose another --out.")
    return record


def _native_grids(observation: Observation) -> list[Any]:
    parsed = parse_item(observation.item)
    found = (parsed.bands.get((key, 1)) for key in observation.assets)
    return [grid for band in found if (grid := getattr(band, "geobox", None))]


def choose_area(
    shape: Any, crs: Any, resolution: float | None, clip: bool, observations: Sequence[Observation]
) -> AreaOfInterest:
    """Cover a shape with the finest band's pixels, lined up with those of an item in that CRS."""
    grids = [grid for observation in observations for grid in _native_grids(observation)]
    sizes = [abs(grid.resolution.x) for grid in grids if grid.crs.projected]
    if not (size := resolution or min(sizes, default=None)):
        raise GeosemiError(f"{observations[0].item.id} states no pixel size. Give --resolution.")
    own = (g.transform for g in grids if g.crs == crs.to_string() and abs(g.resolution.x) == size)
    origin = next(((transform.c, transform.f) for transform in own), (0.0, 0.0))
    return cover(shape, crs, size, origin, clip)


def by_period(
    observations: Sequence[Observation], periods: Sequence[Dates]
) -> list[list[Observation]]:
    grouped = [[o for o in observations if a <= acquired(o.item) < b] for a, b in periods]
    for group, dates in zip(grouped, periods, strict=True):
        if not group:
            raise GeosemiError(
                f"No item is left {describe_dates(dates)}. Widen --datetime, take fewer periods, "
                "or raise --max-cloud-cover."
            )
    return grouped


def describe_dates(dates: Dates) -> str:
    return f"from {dates[0]:%Y-%m-%d} to before {dates[1]:%Y-%m-%d}"


def without_cloudy(items: Sequence[pystac.Item], most: float) -> list[pystac.Item]:
    covers = [item.properties.get("eo:cloud_cover") or 0 for item in items]
    if min(covers) > most:
        raise GeosemiError(
            f"The area is cloudy on every date: the clearest of {len(items)} items has "
            f"{min(covers):.0f} % cloud. Widen --datetime, or raise --max-cloud-cover."
        )
    return [item for item, cover in zip(items, covers, strict=True) if cover <= most]


def trusted(
    observations: list[Observation], area: AreaOfInterest, keep_clouds: bool, allow_mismatch: bool
) -> list[Observation]:
    """Check one period's items, and leave out a doubtful one where others cover its ground."""
    checked, whole = uris.map_requests(with_checked_offset, observations), ground_of(area.grid)

    def ground(observation: Observation) -> Any:
        return whole & shapely.make_valid(
            shapely.geometry.shape(observation.item.geometry or whole)
        )

    def doubt(found: CheckedOffset) -> str:
        is_unmasked = not (found.observation.quality or keep_clouds)
        return found.doubt or f"{found.observation.item.id} has no cloud mask." * is_unmasked

    covered = shapely.union_all([ground(c.observation) for c in checked if not doubt(c)])
    kept, notes = [], [found.correction for found in checked if found.correction]
    for found in checked:
        own = ground(found.observation)
        if doubt(found) and own.difference(covered).area < _UNCOVERED * own.area:
            notes.append(f"{doubt(found)} It is left out, since other items cover its ground.")
            continue
        if found.doubt:
            fix = "Leave it out with --exclude, or widen --datetime."
            notes.append(refuse(found.doubt, fix, "--allow-mismatch", allow_mismatch))
        elif doubt(found):
            notes.append(f"{doubt(found)} No other item covers its ground, so it is used.")
        kept.append(found.observation)
    warn_all(notes)
    return kept


def as_recorded(observations: list[Observation], record: FetchRecord) -> list[Observation]:
    """Keep the items, and their scaling, with which a fetch began."""
    scaling = {item.id: item.scaling for item in record.items}
    return [o._replace(scaling=scaling[o.item.id]) for o in observations if o.item.id in scaling]


@dataclass(frozen=True)
class FetchPlan:
    out: str
    area: AreaOfInterest
    dates: Sequence[Dates]
    periods: Sequence[composites.Period]
    keep_clouds: bool

    @property
    def files(self) -> dict[str, Box]:
        grid, clip, side = self.area.grid, self.area.clip, composites.FILE_SIDE
        return {
            uris.join(
                self.out, "images", f"composite_{box.top // side}_{box.left // side}.tif"
            ): box
            for box in grid.box.cut(side, side)
            if clip is None or clip.intersects(shapely.box(*bounds(grid.transform, box)))
        }

    def pending(self) -> dict[str, Box]:
        present = {entry.uri for entry in uris.list_files(uris.join(self.out, "images")).values()}
        return {uri: box for uri, box in self.files.items() if uri not in present}

    def bytes_to_read(self) -> float:
        """Estimate what the pending files take, if no block is spared for being cloudy."""
        total, grid = 0.0, self.area.grid
        observations = [observation for period in self.periods for observation in period]
        size = abs(grid.transform.a)
        sizes = [max(size, abs(g.resolution.x)) for g in _native_grids(observations[0])]
        layers = sum((size / native) ** 2 for native in sizes) or len(observations[0].assets)
        for box in self.pending().values():
            ground = ground_of(grid.part(box))
            for observation in composites.observations_over(grid.part(box), observations):
                footprint = shapely.geometry.shape(observation.item.geometry or ground)
                total += box.pixels * (ground & shapely.make_valid(footprint)).area / ground.area
        return total * layers * _COMPRESSED_BYTES

    def write_record(self, request: dict[str, Any]) -> None:
        items = {
            o.item.id: UsedItem(
                id=o.item.id,
                datetime=acquired(o.item).isoformat(),
                assets={key: o.href(key) for key in (*o.assets, *o.quality.values())},
                scaling=o.scaling,
            )
            for period in self.periods
            for o in period
        }
        bands = tuple(composites.band_names(self.periods))
        record = FetchRecord(
            request=request, bands=bands, periods=tuple(self.dates), items=tuple(items.values())
        )
        record.write(uris.join(self.out, RECORD))

    def run(self, on_progress: Callable[[float], None]) -> list[float]:
        """Write the pending files, and return the share of the area that each period covers."""
        files, pending = self.files, self.pending()
        done: float = len(files) - len(pending)

        def advance(share: float) -> None:
            nonlocal done
            on_progress((done := done + share) / len(files))

        # One pool for all, since each new thread opens its own connections and CRS database.
        pool, area = ThreadPoolExecutor(_THREADS), self.area
        try:
            for uri, box in pending.items():
                composites.write_composite(
                    uri, area, box, self.periods, self.keep_clouds, pool, advance
                )
        finally:
            pool.shutdown(cancel_futures=True)
        *clear, wanted = np.sum(uris.map_requests(composites.clear_pixels, files), axis=0)
        for count, dates in zip(clear, self.dates, strict=True):
            if not count:
                uris.map_requests(uris.remove, [*files, uris.join(self.out, RECORD)])
                raise GeosemiError(
                    f"The area is cloudy on every date {describe_dates(dates)}, or has no data. "
                    "Widen --datetime, or give --keep-clouds if the masks are wrong."
                )
        return [count / wanted for count in clear]
