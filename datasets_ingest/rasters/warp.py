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
from rasterio.warp import reproject, transform_bounds

from datasets_ingest.errors import GeosemiError
from datasets_ingest.rasters.gdal import extent
from datasets_ingest.schema.geometry import Box

_SOURCE_VALUES = 1 << 23  # that are held at once
_MARGIN = 2  # for interpolation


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


class Warper:
    """Warps `source` onto `grid`, that of the image `image_uri`.

    Raises if they cannot be aligned.
    """

    def __init__(self, uri: str, source: Any, image_uri: str, grid: Any, native: Any) -> None:
        """`native` is the image's own grid. A source without georeferencing must match that."""
        self._source, self._grid = source, grid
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
        self._crs_differs = bool(self._crs and grid.crs and self._crs != grid.crs)
        corners = bounds(~self._transform @ grid.transform, extent(grid))
        self.aligned = (
            not self._crs_differs
            and source.shape == grid.shape
            and (~self._transform @ grid.transform).almost_equals(Affine.identity(), 0.01)
            and np.allclose(corners, (0, 0, source.width, source.height), rtol=0, atol=0.01)
        )
        if not self.aligned and not self._under(extent(grid)).clip(extent(source)).pixels:
            raise GeosemiError(
                f"{uri} does not overlap its image {image_uri}. Check that they belong together, "
                "and that the CRS of each is right."
            )
        self.density = self._under(extent(grid)).pixels / extent(grid).pixels

    def _under(self, box: Box) -> Box:
        """Find the source's pixels that lie under a box of the grid, if it had no edges."""
        if not self._crs_differs:
            left, top, right, bottom = bounds(~self._transform @ self._grid.transform, box)
        else:
            ground = transform_bounds(self._grid.crs, self._crs, *bounds(self._grid.transform, box))
            if not np.isfinite(ground).all():
                return Box(0, 0, 0, 0)
            west, south, east, north = ground
            to_ground = Affine(east - west, 0, west, 0, north - south, south)
            left, top, right, bottom = bounds(~self._transform @ to_ground, Box(0, 0, 1, 1))
        return Box(math.floor(top), math.floor(left), math.ceil(bottom), math.ceil(right))

    def fill(
        self,
        target: NDArray[Any],
        box: Box,
        read: Callable[[Box], NDArray[Any]],
        nodata: float,
        resampling: Resampling,
    ) -> NDArray[Any]:
        """Fill `target` (C, H, W) with what `read` has under `box`, and with `nodata` elsewhere."""
        rows = min(box.height, max(1, math.isqrt(int(_SOURCE_VALUES / len(target) / self.density))))
        columns = max(1, int(_SOURCE_VALUES / len(target) / self.density / rows))
        crs = self._grid.crs or self._crs or "EPSG:3857"  # any, if neither has one
        for piece in box.cut(rows, columns):
            values = np.full((len(target), piece.height, piece.width), nodata, target.dtype)
            if (under := self._under(piece).grown(_MARGIN).clip(extent(self._source))).pixels:
                reproject(
                    read(under),
                    values,
                    src_transform=self._transform @ Affine.translation(under.left, under.top),
                    src_crs=self._crs or crs,
                    src_nodata=nodata,
                    dst_transform=self._grid.transform @ Affine.translation(piece.left, piece.top),
                    dst_crs=crs,
                    dst_nodata=nodata,
                    resampling=resampling,
                    XSCALE=1,  # else GDAL widens its kernel by the shape of each piece
                    YSCALE=1,
                )
            target[:, *piece.within(box)] = values
        return target
