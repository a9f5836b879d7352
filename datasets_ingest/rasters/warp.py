"""Warps one raster onto the grid of another."""

import math
from collections.abc import Callable
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import rasterio
from affine import Affine
from numpy.typing import NDArray
from rasterio.enums import Resampling
from rasterio.warp import reproject

from datasets_ingest.errors import GeosemiError
from datasets_ingest.rasters.gdal import extent, placing
from datasets_ingest.rasters.ground import (
    Grid,
    apply,
    crs_name,
    is_on_globe,
    needs_transform,
    x_period,
)
from datasets_ingest.schema.geometry import Box

_SOURCE_VALUES = 1 << 23  # that are held at once
_MARGIN = 2  # for interpolation
_ANY_CRS = "EPSG:3857"  # GDAL needs one, even where there is nothing to transform


class NoOverlapError(GeosemiError):
    """Two rasters lie on different ground."""


def bounds(transform: Affine, box: Box) -> tuple[float, float, float, float]:
    """Return the smallest x and y, then the largest, of a box's corners after `transform`."""
    corners = [transform @ (x, y) for x in (box.left, box.right) for y in (box.top, box.bottom)]
    xs, ys = zip(*corners, strict=True)
    return min(xs), min(ys), max(xs), max(ys)


def blank(crs: Any, transform: Affine, height: int, width: int) -> Any:
    """Create a dataset that has a grid, and no pixels."""
    root = Element("VRTDataset", rasterXSize=str(width), rasterYSize=str(height))
    if crs:
        SubElement(root, "SRS").text = crs.to_wkt()
    if not transform.is_identity:
        SubElement(root, "GeoTransform").text = ",".join(map(repr, transform.to_gdal()))
    SubElement(root, "VRTRasterBand", dataType="Byte", band="1")
    return rasterio.open(tostring(root, encoding="unicode"))


def _control_points(dataset: Any) -> list[tuple[float, ...]]:
    return [(p.row, p.col, p.x, p.y) for p in dataset.gcps[0]]


def _enlarge(
    read: Callable[[Box], NDArray[Any]], whole: Box, box: Box, factor: int, bilinear: bool
) -> NDArray[Any]:
    """Upsample by a whole factor as GDAL's warper does, which takes ten times as long.

    Bilinear interpolation takes NaN for nodata, and leaves it out of its means.
    """
    under = Box(*(edge // factor for edge in box)).grown(_MARGIN).clip(whole)
    source = read(under)
    rows, columns = (
        (np.arange(*span) + 0.5) / factor - first
        for span, first in zip(box.window, under[:2], strict=True)
    )
    nearest = source.take(columns.astype(int), 2).take(rows.astype(int), 1)
    if not bilinear:
        return nearest

    def interpolate(values: NDArray[Any]) -> NDArray[Any]:
        for axis, places in ((2, columns), (1, rows[:, None])):
            before, share = np.divmod(places - 0.5, 1)
            first, second = (
                values.take(before.astype(int).ravel() + i, axis, mode="clip") for i in (0, 1)
            )
            second -= first
            second *= share
            values = np.add(first, second, out=first)
        return values

    if not (gaps := np.isnan(source)).any():
        return interpolate(source.astype(float))
    sums, weights = interpolate(np.where(gaps, 0, source).astype(float)), interpolate(1.0 - gaps)
    return np.where(np.isnan(nearest), np.nan, sums / weights.clip(1e-9))


class Warper:
    """Warps `source` onto `grid`, that of the image `image_uri`.

    Raises if they cannot be aligned.
    """

    def __init__(self, uri: str, source: Any, image_uri: str, grid: Any, native: Any) -> None:
        """`native` is the image's own grid. A source without georeferencing must match that."""
        self._source, self._grid, self._files = source, grid, (uri, image_uri)
        self._transform, self._crs = source.transform, source.crs
        if source.transform.is_identity or native.transform.is_identity:
            points = _control_points(source), _control_points(native)
            if source.shape != native.shape or (all(points) and points[0] != points[1]):
                raise GeosemiError(
                    f"{uri} is {source.width} x {source.height} px, and its image {image_uri} "
                    f"{native.width} x {native.height}, but they have no georeferencing to align "
                    "them by. Give both a transform, or one size."
                )
            self._transform, self._crs = native.transform, native.crs
        self._crs_differs = needs_transform(self._crs, grid.crs)
        to_source, factor = ~self._transform @ grid.transform, grid.width // source.width
        is_multiple = (
            not self._crs_differs
            and grid.shape == (factor * source.height, factor * source.width)
            and (to_source @ Affine.scale(factor)).almost_equals(Affine.identity(), 0.01)
            and np.allclose(
                bounds(to_source, extent(grid)), (0, 0, *source.shape[::-1]), rtol=0, atol=0.01
            )
        )
        self._factor = factor * is_multiple  # grid pixels along a source pixel, if they nest
        self.aligned = self._factor == 1
        whole = [] if self.aligned else self._under(extent(grid))
        if not self.aligned and not any(box.clip(extent(source)).pixels for box in whole):
            raise NoOverlapError(
                f"{uri} does not overlap its image {image_uri}. Check that they belong together, "
                f"and that their CRSs ({crs_name(self._crs)} and {crs_name(grid.crs)}) are right."
            )
        self.density = max(1, whole[0].pixels) / extent(grid).pixels if whole else 1.0

    def _under(self, box: Box) -> list[Box]:
        """Find the source's pixels that lie under a box of the grid, if it had no edges.

        Where x goes round the globe, there is a box for each turn.
        """
        source = Grid(self._crs, self._transform, extent(self._source))
        with placing(*self._files):
            points = Grid.of(self._grid).part(box).outline(self._crs, source.centre[0])
        period = x_period(self._crs) if is_on_globe(self._grid.crs) else None
        found = []
        for shift in (0, -period, period) if period else (0,):
            if len(moved := apply(~self._transform, np.add(points, (shift, 0)))):
                (left, top), (right, bottom) = np.floor(moved.min(0)), np.ceil(moved.max(0))
                found.append(Box(*map(int, (top, left, bottom, right))))
        return found

    def fill(
        self,
        target: NDArray[Any],
        box: Box,
        read: Callable[[Box], NDArray[Any]],
        nodata: float,
        resampling: Resampling,
    ) -> NDArray[Any]:
        """Fill `target` (C, H, W) with what `read` has under `box`, and with `nodata` elsewhere."""
        if self._factor and resampling in (Resampling.nearest, Resampling.bilinear):
            whole, is_smooth = extent(self._source), resampling == Resampling.bilinear
            target[:] = _enlarge(read, whole, box, self._factor, is_smooth)
            return target
        rows = min(box.height, max(1, math.isqrt(int(_SOURCE_VALUES / len(target) / self.density))))
        columns = max(1, int(_SOURCE_VALUES / len(target) / self.density / rows))
        for piece in box.cut(rows, columns):
            values = np.full((len(target), piece.height, piece.width), nodata, target.dtype)
            for under in self._under(piece):
                if (under := under.grown(_MARGIN).clip(extent(self._source))).pixels:
                    self._reproject(read(under), under, values, piece, nodata, resampling)
            target[:, *piece.within(box)] = values
        return target

    def worst(
        self, box: Box, read: Callable[[Box], NDArray[np.uint8]], outside: int
    ) -> NDArray[np.uint8]:
        """Find the highest of the states (1, H, W) that `read` has under each pixel of `box`."""
        states = np.empty((1, box.height, box.width), np.uint8)
        how = Resampling.max if self.density > 1.5 else Resampling.nearest
        return np.asarray(
            (read(box) if self.aligned else self.fill(states, box, read, outside, how))[0]
        )

    def _reproject(
        self,
        source: NDArray[Any],
        under: Box,
        values: NDArray[Any],
        piece: Box,
        nodata: float,
        resampling: Resampling,
    ) -> None:
        placed = self._transform @ Affine.translation(under.left, under.top)
        wanted = self._grid.transform @ Affine.translation(piece.left, piece.top)
        crs, source_crs = self._grid.crs, self._crs
        if not self._crs_differs:
            crs = source_crs = _ANY_CRS
            if period := x_period(self._grid.crs):
                placed = (
                    Affine.translation(period * round((wanted.c - placed.c) / period), 0) @ placed
                )
        with placing(*self._files):
            reproject(
                source,
                values,
                src_transform=placed,
                src_crs=source_crs,
                src_nodata=nodata,
                dst_transform=wanted,
                dst_crs=crs,
                dst_nodata=nodata,
                init_dest_nodata=False,
                resampling=resampling,
                XSCALE=1,  # else GDAL widens its kernel by the shape of each piece
                YSCALE=1,
            )
