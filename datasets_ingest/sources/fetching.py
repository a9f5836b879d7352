"""The plan of a fetch, and its record, by which a stopped one continues."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import shapely

from datasets_ingest.batching import thread_pool
from datasets_ingest.errors import GeosemiError
from datasets_ingest.rasters.gdal import gdal_env, open_dataset
from datasets_ingest.rasters.ground import Grid, apply, transform_points
from datasets_ingest.rasters.warp import bounds
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.sensors import Scaling
from datasets_ingest.sources import composites
from datasets_ingest.sources.areas import AreaOfInterest, Dates, cover, describe_dates
from datasets_ingest.sources.item_choice import threads_for
from datasets_ingest.sources.stac import acquired
from datasets_ingest.sources.stac_assets import Observation
from datasets_ingest.storage import uris
from datasets_ingest.storage.documents import Document, Record

RECORD = "fetch.json"


class UsedItem(Record):
    id: str
    datetime: str
    assets: dict[str, str]  # their addresses, unsigned
    scaling: tuple[Scaling, ...]  # of each band


class FetchRecord(Document):
    FORMAT: ClassVar[str] = "geosemi-fetch"
    VERSION: ClassVar[int] = 2

    request: dict[str, Any]
    bands: tuple[str, ...]
    periods: tuple[Dates, ...]
    items: tuple[UsedItem, ...]

    shift: tuple[int, int] = (0, 0)  # the rows and columns by which the first files are smaller


def earlier_record(out: str, request: dict[str, Any]) -> FetchRecord | None:
    """Read the record of the same request in `out`. Raises if something else is there."""
    uris.check_writable(out)
    if uris.find_file(out):
        raise GeosemiError(f"{out} is a file. Give --out a folder.")
    if not uris.find_file(out, RECORD):
        if _written(out):
            raise GeosemiError(f"{out} holds composites without a {RECORD}. Choose another --out.")
        return None
    record = FetchRecord.read(uris.join(out, RECORD))
    if changed := [k for k, v in request.items() if (record.request.get(k) or 0) != (v or 0)]:
        flags = ", ".join(f"--{key.replace('_', '-')}" for key in changed)
        raise GeosemiError(f"{out} holds a fetch with another {flags}. Choose another --out.")
    return record


def as_recorded(
    out: str, observations: list[Observation], record: FetchRecord
) -> list[Observation]:
    """Keep the order, the scaling and the band names with which a fetch began."""
    found, kept = {observation.item.id: observation for observation in observations}, []
    for item in (item for item in record.items if item.id in found):
        own = found[item.id]
        if own.keys != list(item.assets) or len(own.bands) != len(item.scaling):
            raise GeosemiError(
                f"{out} holds a fetch that read {', '.join(item.assets)} of {item.id}, but --bands "
                f"means {', '.join(own.keys)}. Its files may have the wrong bands: "
                "choose another --out."
            )
        names = (name.removesuffix(" period 1") for name in record.bands)
        named = tuple(
            band._replace(name=name) for band, name in zip(own.bands, names, strict=False)
        )
        kept.append(own._replace(bands=named).rescaled(item.scaling))
    return kept


def _origin(grid: Grid, crs: Any) -> tuple[float, float] | None:
    """Express a grid's corner in a CRS, if that differs from its own by no more than a shift.

    Southern Landsat scenes are in the northern zone, with negative northings.
    """
    ends = apply(grid.transform, np.array([(0, 0), (grid.box.width, grid.box.height)], float))
    moved = transform_points(grid.crs, crs, ends)
    is_shift = np.abs(np.diff(moved - ends, axis=0)).max() < 0.1 * abs(grid.transform.a)
    x, y = moved[0].round(3).tolist()
    return (x, y) if is_shift else None


def choose_area(
    shape: Any,
    crs: Any,
    resolution: float | None,
    clip: bool,
    observations: Sequence[Observation],
    out: str,
) -> tuple[AreaOfInterest, tuple[int, int]]:
    """Cover a shape with the finest band's pixels, lined up with the items' or with earlier files.

    Also returns the shift that puts the files' edges on those of the commonest items' tiles.
    """
    files = [min((o.files[b.key] for b in o.bands), key=lambda f: f.metres) for o in observations]
    size = resolution or min(file.metres for file in files)
    origins = Counter(origin for file in files if (origin := _origin(file.grid, crs)))
    origin = max(origins, key=origins.__getitem__, default=(0.0, 0.0))
    for entry in _written(out)[:1]:
        with gdal_env(sidecars=False), open_dataset(entry) as earlier:
            size, origin = earlier.transform.a, (earlier.transform.c, earlier.transform.f)
    area = cover(shape, crs, size, origin, clip)
    side, corner = composites.FILE_SIDE, (~area.grid.transform @ origin)[::-1]
    rows, columns = (
        -round(at) % (side // 2) * (length > side)
        for at, length in zip(corner, area.grid.box[2:], strict=True)
    )
    return area, (rows, columns)


def _written(out: str) -> list[str]:
    files = uris.list_files(uris.join(out, "images"))
    return [e.uri for name, e in files.items() if re.fullmatch(r"composite_\d+_\d+\.tif", name)]


@dataclass(frozen=True)
class FetchPlan:
    out: str
    area: AreaOfInterest
    dates: Sequence[Dates]
    periods: Sequence[composites.Period]
    keep_clouds: bool
    shift: tuple[int, int]

    @property
    def observations(self) -> list[Observation]:
        return [observation for period in self.periods for observation in period]

    @property
    def files(self) -> dict[str, Box]:
        grid, clip, side = self.area.grid, self.area.clip, composites.FILE_SIDE
        shifted = Box(-self.shift[0], -self.shift[1], *grid.box[2:])
        cells = (
            (cell.relative_to(shifted), cell.clip(grid.box)) for cell in shifted.cut(side, side)
        )
        return {
            uris.join(self.out, "images", f"composite_{at.top // side}_{at.left // side}.tif"): box
            for at, box in cells
            if clip is None or clip.intersects(shapely.box(*bounds(grid.transform, box)))
        }

    def pending(self) -> dict[str, Box]:
        present = set(_written(self.out))
        return {uri: box for uri, box in self.files.items() if uri not in present}

    def bytes_to_read(self) -> float:
        """Estimate what the pending files take, if nothing is spared for being cloudy."""
        return sum(
            float(layout.bytes_to_read(part, in_full=key in observation.quality.values()))
            for part in map(self.area.grid.part, self.pending().values())
            for observation in composites.observations_over(part, self.observations)
            for key, layout in observation.files.items()
        )

    def write_record(self, request: dict[str, Any]) -> None:
        items = {
            o.item.id: UsedItem(
                id=o.item.id,
                datetime=acquired(o.item).isoformat(),
                assets={key: o.shown(key) for key in o.keys},
                scaling=tuple(band.scaling for band in o.bands),
            )
            for o in self.observations
        }
        bands = tuple(composites.band_names(self.periods))
        record = FetchRecord(
            request=request,
            bands=bands,
            periods=tuple(self.dates),
            items=tuple(items.values()),
            shift=self.shift,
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
        with thread_pool(threads_for([o.item for o in self.observations])) as pool:
            for uri, box in pending.items():
                composites.write_composite(
                    uri, self.area, box, self.periods, self.dates, self.keep_clouds, pool, advance
                )
        *clear, wanted = np.sum(uris.map_requests(composites.clear_pixels, files), axis=0)
        for count, dates in zip(clear, self.dates, strict=True):
            if not count:
                uris.map_requests(uris.remove, [*files, uris.join(self.out, RECORD)])
                raise GeosemiError(
                    f"The area is cloudy on every date {describe_dates(dates)}, or has no data. "
                    "Widen --datetime, or give --keep-clouds if the masks are wrong."
                )
        return [count / wanted for count in clear]
