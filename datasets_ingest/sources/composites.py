"""Cloud-masked median composites, computed a block and a band at a time."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import shapely
from affine import Affine
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox
from rasterio.features import geometry_mask

from datasets_ingest.rasters.gdal import gdal_env, open_dataset
from datasets_ingest.rasters.geotiff import colour_profile, create_geotiff
from datasets_ingest.rasters.ground import Grid, as_crs
from datasets_ingest.rasters.quality import CLEAR, NO_DATA, classify_quality
from datasets_ingest.rasters.warp import blank
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.sensors import RADIOMETRY_TAG
from datasets_ingest.sources.areas import AreaOfInterest, ground_of
from datasets_ingest.sources.stac_assets import Observation, load
from datasets_ingest.storage import uris

FILE_SIDE = 2048
_LARGEST_BLOCK = 1024
BLOCK_BYTES = 640 << 20
_COUNTS_TAG = "CLEAR_PIXELS"  # of each period, and then all that are wanted

Period = Sequence[Observation]


def median(stack: NDArray[np.float32]) -> NDArray[np.float32]:
    """Return the median along the first axis, without NaNs. It sorts `stack`, to save memory."""
    stack.sort(axis=0)  # NaN goes last
    counts = sum(~np.isnan(layer) for layer in stack)
    low, high = (
        np.take_along_axis(stack, np.asarray(i)[None], 0)[0]
        for i in ((counts - 1) // 2, counts // 2)
    )
    return np.asarray((low + high) / 2, np.float32)


def _geobox(grid: Grid) -> GeoBox:
    corner = Affine.translation(grid.box.left, grid.box.top)
    return GeoBox(
        (grid.box.height, grid.box.width), grid.transform @ corner, as_crs(grid.crs).to_wkt()
    )


def observations_over(grid: Grid, observations: Period) -> list[Observation]:
    """Select the observations whose footprint touches a grid."""
    ground = ground_of(grid.part(grid.box.grown(2)))
    return [
        o
        for o in observations
        if not o.item.geometry or ground.intersects(shapely.geometry.shape(o.item.geometry))
    ]


def _clear(observation: Observation, geobox: GeoBox, keep_clouds: bool) -> NDArray[np.bool_]:
    clear = np.ones(geobox.shape.yx, bool)
    for kind, key in observation.quality.items():
        states = classify_quality(kind, load(observation, key, geobox)[None])
        clear &= states != NO_DATA if keep_clouds else states == CLEAR
    return clear


def _band_median(
    clear: Sequence[tuple[Observation, NDArray[np.bool_]]],
    band: int,
    geobox: GeoBox,
    pool: Executor,
) -> NDArray[np.float32]:
    """Each overpass counts once, however many of its tiles overlap here."""
    overpasses = list({observation.overpass for observation, _ in clear})
    stack = np.full((max(1, len(overpasses)), *geobox.shape.yx), np.nan, np.float32)

    def fill(number: int) -> None:
        for observation, is_clear in clear:
            if observation.overpass == overpasses[number]:
                stored = load(observation, observation.assets[band], geobox)
                wanted = is_clear & (stored != 0) & np.isnan(stack[number])
                np.copyto(stack[number], observation.scaling[band](stored), where=wanted)

    list(pool.map(fill, range(len(overpasses))))
    return median(stack)


def band_names(periods: Sequence[Period]) -> list[str]:
    """Name the bands. Periods are numbered, so that a model can map another year."""
    names = periods[0][0].names
    suffixes = [f" period {n + 1}" for n in range(len(periods))] if periods[1:] else [""]
    return [name + suffix for suffix in suffixes for name in names]


def write_composite(
    uri: str,
    area: AreaOfInterest,
    box: Box,
    periods: Sequence[Period],
    keep_clouds: bool,
    pool: Executor,
    on_progress: Callable[[float], None],
) -> None:
    """Write one box of an area's grid. `on_progress` gets each further share of it that is done."""
    grid, names, first = area.grid.part(box), band_names(periods), periods[0][0]
    periods = [observations_over(grid, period) for period in periods]
    side, counts = _LARGEST_BLOCK, np.zeros(len(periods) + 1, int)
    while side > 256 and 5 * side**2 * max(map(len, periods)) > BLOCK_BYTES:  # a float and a mask
        side //= 2
    profile = {"compress": "deflate", "zlevel": 1, "predictor": 3, "interleave": "band"}
    with (
        gdal_env(sidecars=False),
        blank(as_crs(grid.crs), _geobox(grid).transform, box.height, box.width) as like,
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
        for block in box.cut(side, side):
            geobox = _geobox(grid.part(block))
            inside = _inside(area.clip, geobox)
            counts[-1] += inside.sum()
            for number, period in enumerate(periods):
                near = observations_over(grid.part(block), period) if inside.any() else []
                masks = list(
                    pool.map(partial(_clear, geobox=geobox, keep_clouds=keep_clouds), near)
                )
                clear = [
                    (o, mask & inside) for o, mask in zip(near, masks, strict=True) if mask.any()
                ]
                del masks
                has_all = inside.copy()
                for band in range(len(first.names)):
                    values = _band_median(clear, band, geobox, pool)
                    has_all &= ~np.isnan(values)
                    index = number * len(first.names) + band + 1
                    file.write(values, index, window=block.relative_to(box).window)
                    on_progress(block.pixels / box.pixels / len(names))
                counts[number] += has_all.sum()
        tags = {_COUNTS_TAG: ",".join(map(str, counts)), RADIOMETRY_TAG: first.radiometry}
        file.update_tags(**{name: value for name, value in tags.items() if value})


def _inside(clip: Any, geobox: GeoBox) -> NDArray[np.bool_]:
    if clip is None:
        return np.ones(geobox.shape.yx, bool)
    return np.asarray(geometry_mask([clip], geobox.shape.yx, geobox.transform, invert=True))


def clear_pixels(uri: str) -> list[int]:
    """Read how many of a composite's pixels have a value in each period, and how many should."""
    with gdal_env(sidecars=False), open_dataset(uri) as dataset:
        return [int(count) for count in dataset.tags()[_COUNTS_TAG].split(",")]
