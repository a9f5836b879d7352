"""Opening an item's files, and reading them on another grid, each of their tiles once."""

import math
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import shapely
from affine import Affine
from numpy.typing import NDArray
from rasterio._err import CPLE_BaseError
from rasterio.enums import Resampling
from rasterio.errors import RasterioError
from rasterio.warp import reproject

from datasets_ingest.errors import GeosemiError
from datasets_ingest.rasters.gdal import forget_remote_files, gdal_env, is_refusal, open_raster
from datasets_ingest.rasters.ground import LONGITUDE_LATITUDE, Grid, is_on_globe
from datasets_ingest.rasters.quality import NO_DATA, classify_quality
from datasets_ingest.rasters.validity import valid_pixels
from datasets_ingest.schema.geometry import Box
from datasets_ingest.sources.stac import signed, without_queries
from datasets_ingest.sources.stac_assets import Band, IncompleteItemError, Observation
from datasets_ingest.storage import uris
from datasets_ingest.storage.retry import (
    OutageError,
    TransientReadError,
    UnreachableError,
    with_retries,
    without_retries,
)

_HEADER_BYTES = 32768
_ROUNDING = 0.01  # of a pixel
_COMPRESSION = 0.6  # of a file that does not list its tiles' sizes
_PAY = "Set AWS_REQUEST_PAYER=requester and your AWS credentials, and Amazon will charge you."
_FREE = "planetary-computer has Landsat free of charge."


class Layout(NamedTuple):
    """What a file's header says."""

    grid: Grid
    metres: float
    tile: tuple[int, int]
    overviews: tuple[int, ...]
    bytes_a_pixel: float  # compressed, near the area

    def window(self, target: Grid) -> Box:
        """Find the file's pixels under a grid."""
        corners = self.grid.to_pixels(target.crs, target.outline(target.crs))[:, ::-1]
        ends = np.floor(corners.min(0) + _ROUNDING), np.ceil(corners.max(0) - _ROUNDING)
        return Box(*map(int, np.nan_to_num(np.hstack(ends)))).clip(self.grid.box)

    def shrink(self, target: Grid) -> int:
        """The power of two by which the file may be thinned, and stay as fine as the grid."""
        return 1 << max(0, math.floor(math.log2(abs(target.transform.a) / self.metres) + _ROUNDING))

    def bytes_to_read(self, target: Grid, in_full: bool) -> float:
        """Count whole tiles, since no less can be read."""
        if not (window := self.window(target)).pixels:
            return 0
        level = max(f for f in (1, *self.overviews) if f <= (1 if in_full else self.shrink(target)))
        sides = [
            min(-(-stop // (step := side * level)) * step, length) - start // step * step
            for (start, stop), side, length in zip(
                window.window, self.tile, self.grid.box[2:], strict=True
            )
        ]
        return math.prod(sides) / level**2 * self.bytes_a_pixel + _HEADER_BYTES


@contextmanager
def _opened(observation: Observation, key: str) -> Iterator[Any]:
    href, shown = observation.href(key), observation.shown(key)
    if href == (paid := observation.paid_href(key)) and not os.environ.get("AWS_REQUEST_PAYER"):
        raise GeosemiError(f"{shown} is in a requester-pays bucket. {_PAY} {_FREE}")
    try:
        with (
            gdal_env(sidecars=False),
            open_raster(signed(href) if observation.needs_signing else href) as dataset,
        ):
            yield dataset
    except (RasterioError, CPLE_BaseError) as error:
        forget_remote_files()
        cause = without_queries(str(error.__cause__ or error)).strip().rstrip(".")
        if re.search(
            r"(?i)code: (429|5\d\d)|curl|resolve|connect|timed out", re.sub(r"\S*/\S*", "", cause)
        ):
            raise UnreachableError(
                f"{shown} could not be reached ({cause}). The same command continues from here."
            ) from error
        if paid and paid != href:
            raise GeosemiError(
                f"{shown} needs a login. Its copy is in a requester-pays bucket. {_PAY} {_FREE}"
            ) from error
        if is_refusal(cause) or ("not recognized" in cause and _is_a_page(href)):
            raise GeosemiError(
                f"{shown} needs credentials. For s3://, set AWS_ACCESS_KEY_ID and "
                "AWS_SECRET_ACCESS_KEY, with AWS_ENDPOINT_URL for Copernicus. planetary-computer "
                "needs none. If other items can be read, leave this one out with --exclude."
            ) from error
        raise TransientReadError(
            f"{shown} is missing, truncated or damaged ({cause}). Run the same command again, or "
            "leave its item out with --exclude."
        ) from error


def _is_a_page(href: str) -> bool:
    """Tell whether the server answers with a web page, as a login's redirect does."""
    try:
        with without_retries():
            start = uris.read_bytes(href, 200)
    except GeosemiError:
        return False
    return b"<html" in start.lower() or b"<!doctype" in start.lower()


@with_retries
def layout_of(observation: Observation, key: str, area: Any) -> Layout:
    """Read a file's header. `area` is in longitude and latitude."""
    with _opened(observation, key) as file:
        grid, shown = Grid.of(file), observation.shown(key)
        if not (grid.is_georeferenced and is_on_globe(grid.crs)):
            raise GeosemiError(f"{shown} is not on a map's grid. Choose a collection that is.")
        places = [band.place for band in observation.bands if band.key == key]
        if (None in places and file.count > 1) or max(filter(None, [1, *places])) > file.count:
            raise GeosemiError(
                f"{shown} has {file.count} bands. Give --bands some of "
                f"{key}.1 to {key}.{file.count}."
            )
        metres = (
            abs(grid.transform.a) * grid.crs.linear_units_factor[1] if grid.crs.is_projected else 0
        )
        if not metres and (sides := grid.metres_per_pixel()) is not None:
            metres = float(f"{sides.max():.2g}")
        is_banded = file.profile.get("interleave") == "band"
        parts = [place or 1 for place in places] if is_banded and places else [1]
        weight = _bytes_a_pixel(file, area, parts)
        return Layout(grid, metres or 1, file.block_shapes[0], tuple(file.overviews(1)), weight)


def _bytes_a_pixel(file: Any, area: Any, bands: Sequence[int]) -> float:
    """Look up the sizes of up to 25 tiles over the area."""
    grid, tile = Grid.of(file), file.block_shapes[0]
    points = shapely.get_coordinates(area.envelope)
    corners = np.nan_to_num(grid.to_pixels(LONGITUDE_LATITUDE, points)[:, ::-1])
    corners = corners.clip(0, np.subtract(file.shape, 1)) // tile
    rows, columns = (np.unique(np.linspace(min(c), max(c), 5).astype(int)) for c in corners.T)
    stored = pixels = 0
    for row, column in product(rows, columns):
        tags = (file.get_tag_item(f"BLOCK_SIZE_{column}_{row}", "TIFF", band) for band in bands)
        stored += sum(int(tag or 0) for tag in tags)
        window = file.block_window(1, row, column)
        pixels += window.width * window.height
    if file.driver != "GTiff":
        return float(_COMPRESSION * file.count * np.dtype(file.dtypes[0]).itemsize)
    return stored / pixels


def with_layouts(observation: Observation, area: Any) -> Observation:
    """Open each of an item's files, so that a dead link is found before any download."""
    try:
        files = {key: layout_of(observation, key, area) for key in observation.keys}
    except OutageError:
        raise
    except GeosemiError as error:
        raise IncompleteItemError(str(error)) from error
    return observation._replace(files=files)


def _warped(
    layout: Layout,
    target: Grid,
    read: Callable[[Box], NDArray[Any]],
    fill: int,
    resampling: Resampling = Resampling.nearest,
) -> NDArray[Any] | None:
    """Move what `read` gives for a window (C, H, W) onto the grid. None if they do not meet."""
    if not (window := layout.window(target)).pixels:
        return None
    source = read(window)
    moved = np.full((len(source), target.box.height, target.box.width), fill, source.dtype)
    thinned = Affine.scale(window.width / source.shape[2], window.height / source.shape[1])
    reproject(
        source,
        moved,
        src_transform=layout.grid.transform @ Affine.translation(window.left, window.top) @ thinned,
        src_crs=layout.grid.crs,
        dst_transform=target.transform @ Affine.translation(target.box.left, target.box.top),
        dst_crs=target.crs,
        init_dest_nodata=False,
        resampling=resampling,
    )
    return moved


@with_retries
def load(observation: Observation, bands: Sequence[Band], target: Grid) -> NDArray[np.float32]:
    """Read the stored numbers of some bands of one file, by the nearest pixel. Nodata is NaN."""
    layout, places = observation.files[bands[0].key], [band.place or 1 for band in bands]

    def read(window: Box) -> NDArray[Any]:
        shape = [-(-side // layout.shrink(target)) for side in (window.height, window.width)]
        with _opened(observation, bands[0].key) as file:
            pixels = file.read(places, window=window.window, out_shape=(len(places), *shape))
            nodata = [file.nodatavals[place - 1] or 0 for place in places]
        return np.concatenate([pixels, valid_pixels(pixels, nodata)[None]])

    if (moved := _warped(layout, target, read, 0)) is None:
        return np.full((len(bands), target.box.height, target.box.width), np.nan, np.float32)
    stored = moved[:-1].astype(np.float32)
    stored[:, moved[-1] == 0] = np.nan
    return stored


@with_retries
def load_states(observation: Observation, kind: str, target: Grid) -> NDArray[Any]:
    """Read a quality layer in full, and give each pixel of the grid the worst state under it."""
    layout = observation.files[key := observation.quality[kind]]
    names = [band.own_name for band in observation.bands]

    def read(window: Box) -> NDArray[np.uint8]:
        with _opened(observation, key) as file:
            layer = file.read([1], window=window.window)
        strips = np.array_split(layer, 1 + (layer.size >> 22), axis=1)  # to save memory
        return np.vstack([classify_quality(kind, strip, names) for strip in strips])[None]

    is_coarser = abs(target.transform.a) > 1.2 * layout.metres
    how = Resampling.max if is_coarser else Resampling.nearest
    moved = _warped(layout, target, read, NO_DATA, how)
    return np.full((target.box.height, target.box.width), NO_DATA) if moved is None else moved[0]
