"""Cloud-masked median composites, computed a file and an asset at a time."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import shapely
from affine import Affine
from numpy.typing import NDArray
from rasterio.features import geometry_mask

from datasets_ingest.rasters.gdal import gdal_env, open_dataset
from datasets_ingest.rasters.geotiff import colour_profile, create_geotiff
from datasets_ingest.rasters.ground import Grid, as_crs
from datasets_ingest.rasters.quality import CLEAR, NO_DATA
from datasets_ingest.rasters.warp import blank
from datasets_ingest.schema.dates import PERIODS_TAG
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.sensors import RADIOMETRY_TAG
from datasets_ingest.sources.areas import AreaOfInterest, Dates, ground_of
from datasets_ingest.sources.asset_files import load, load_states
from datasets_ingest.sources.stac_assets import Observation
from datasets_ingest.storage import uris

FILE_SIDE = 2048
STACK_BYTES = 256 << 20
_COUNTS_TAG = "CLEAR_PIXELS"  # of each period, and then all that are wanted

Period = Sequence[Observation]


Mask = NDArray[np.bool_]


def median(stack: NDArray[np.float32]) -> NDArray[np.float32]:
    """Return the median along the first axis, without NaNs. It sorts `stack`, to save memory."""
    stack.sort(axis=0)  # NaN goes last
    counts = sum(~np.isnan(layer) for layer in stack)
    low, high = (
        np.take_along_axis(stack, np.asarray(i)[None], 0)[0]
        for i in ((counts - 1) // 2, counts // 2)
    )
    return np.asarray((low + high) / 2, np.float32)


def observations_over(grid: Grid, observations: Period) -> list[Observation]:
    """Select the observations whose footprint touches a grid."""
    ground = ground_of(grid.part(grid.box.grown(2)))
    return [
        o
        for o in observations
        if not o.item.geometry or ground.intersects(shapely.geometry.shape(o.item.geometry))
    ]


def _clear(observation: Observation, grid: Grid, keep_clouds: bool, inside: Mask) -> Any:
    """Return the wanted pixels that are clear, packed into bits, or None if there are none."""
    clear = inside.copy()
    for kind in observation.quality:
        states = load_states(observation, kind, grid)
        clear &= states != NO_DATA if keep_clouds else states == CLEAR
    return np.packbits(clear) if clear.any() else None


def _medians(
    clear: Sequence[tuple[Observation, Any]], places: Sequence[int], grid: Grid, pool: Executor
) -> Iterator[NDArray[np.float32]]:
    """Yield the median of each of some bands. An overpass counts once, however many tiles it has.

    The dates wait on the disk: smaller blocks would download each of the source's tiles again.
    """
    overpasses = list({observation.overpass for observation, _ in clear})
    shape = (grid.box.height, grid.box.width)

    if not clear:
        yield from (np.full(shape, np.nan, np.float32) for _ in places)
        return

    def stage(number: int) -> None:
        layers = np.full((len(places), *shape), np.nan, np.float32)
        for observation, bits in (pair for pair in clear if pair[0].overpass == overpasses[number]):
            is_clear = np.unpackbits(bits, count=grid.box.pixels).reshape(shape).view(bool)
            bands = [observation.bands[place] for place in places]
            for key in {band.key for band in bands}:
                own = {n: band for n, band in enumerate(bands) if band.key == key}
                for n, stored in zip(own, load(observation, [*own.values()], grid), strict=True):
                    np.copyto(
                        layers[n], own[n].scaling(stored), where=is_clear & np.isnan(layers[n])
                    )
        np.save(f"{folder}/{number}.npy", layers)

    def strip(band: int, rows: slice) -> NDArray[np.float32]:
        stack = np.empty((len(overpasses), len(range(shape[0])[rows]), shape[1]), np.float32)
        for number, layer in enumerate(stack):
            layer[:] = np.load(f"{folder}/{number}.npy", "r")[band, rows]
        return median(stack)

    with TemporaryDirectory(prefix="geosemi-", ignore_cleanup_errors=True) as folder:
        with uris.storage_errors(folder):
            list(pool.map(stage, range(len(overpasses))))
        step = max(1, STACK_BYTES // (4 * shape[1] * len(overpasses)))
        for band in range(len(places)):
            yield np.vstack([strip(band, slice(n, n + step)) for n in range(0, shape[0], step)])


def band_names(periods: Sequence[Period]) -> list[str]:
    """Name the bands. Periods are numbered, so that a model can map another year."""
    names = [band.name for band in periods[0][0].bands]
    suffixes = [f" period {n + 1}" for n in range(len(periods))] if periods[1:] else [""]
    return [name + suffix for suffix in suffixes for name in names]


def write_composite(
    uri: str,
    area: AreaOfInterest,
    box: Box,
    periods: Sequence[Period],
    dates: Sequence[Dates],
    keep_clouds: bool,
    pool: Executor,
    on_progress: Callable[[float], None],
) -> None:
    """Write one box of an area's grid. `on_progress` gets each further share of it that is done."""
    grid, names, first = area.grid.part(box), band_names(periods), periods[0][0]
    transform = grid.transform @ Affine.translation(box.left, box.top)
    inside = np.ones((box.height, box.width), bool)
    if area.clip is not None:
        inside = geometry_mask([area.clip], inside.shape, transform, invert=True)
    of_assets: dict[str, list[int]] = {}
    for place, band in enumerate(first.bands):
        of_assets.setdefault(band.key, []).append(place)
    profile = {"compress": "deflate", "zlevel": 1, "predictor": 3, "interleave": "band"}
    with (
        gdal_env(sidecars=False),
        blank(as_crs(grid.crs), transform, box.height, box.width) as like,
        uris.staged(uri) as path,
        create_geotiff(
            path,
            like,
            count=len(names),
            dtype="float32",
            nodata=np.nan,
            **profile,
            **colour_profile(()),
        ) as file,
    ):
        file.descriptions = names
        counts = []
        for number, period in enumerate(periods):
            near = observations_over(grid, period)
            masks = pool.map(
                partial(_clear, grid=grid, keep_clouds=keep_clouds, inside=inside), near
            )
            clear = [(o, bits) for o, bits in zip(near, masks, strict=True) if bits is not None]
            has_all = inside.copy()
            for places in of_assets.values():
                for place, values in zip(places, _medians(clear, places, grid, pool), strict=True):
                    has_all &= ~np.isnan(values)
                    file.write(values, number * len(first.bands) + place + 1)
                    on_progress(1 / len(names))
            counts.append(has_all.sum())
        tags = {
            _COUNTS_TAG: ",".join(map(str, [*counts, inside.sum()])),
            RADIOMETRY_TAG: first.radiometry,
            PERIODS_TAG: ",".join(f"{start + (end - start) / 2:%Y-%m-%d}" for start, end in dates),
        }
        file.update_tags(**{name: value for name, value in tags.items() if value})


def clear_pixels(uri: str) -> list[int]:
    """Read how many of a composite's pixels have a value in each period, and how many should."""
    with gdal_env(sidecars=False), open_dataset(uri) as dataset:
        return [int(count) for count in dataset.tags()[_COUNTS_TAG].split(",")]
