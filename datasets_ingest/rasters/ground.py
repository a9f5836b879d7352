"""Where pixels lie on the ground: moving coordinates between CRSs, and comparing footprints."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
import shapely
from affine import Affine
from numpy.typing import NDArray
from rasterio._err import CPLE_BaseError
from rasterio.crs import CRS
from rasterio.warp import transform

from datasets_ingest.schema.geometry import Box, Cells

Points = NDArray[np.float64]  # (N, 2): x and y

LONGITUDE_LATITUDE = "EPSG:4326"
_GEOCENTRIC = "EPSG:4978"
_WEB_MERCATOR, _EQUATOR_METRES = "EPSG:3857", 2 * math.pi * 6_378_137
_POINTS_ON_AN_EDGE = 16  # a straight edge bends in another CRS
_ROUNDING = 0.01  # of a pixel


@lru_cache(256)
def _parsed(text: str) -> Any:
    return CRS.from_user_input(text)


def as_crs(crs: Any) -> Any:
    return _parsed(crs) if crs and isinstance(crs, str) else crs or None


def crs_name(crs: Any) -> str:
    """Name a CRS in a message: by its code, or else by the name in its definition."""
    text = as_crs(crs).to_string() if crs else "none"
    return text.split('"')[1] if '"' in text else text


def is_on_globe(crs: Any) -> bool:
    """Tell whether a CRS can be transformed. A local (engineering) CRS cannot."""
    return bool(crs and (as_crs(crs).is_projected or as_crs(crs).is_geographic))


def needs_transform(source: Any, target: Any) -> bool:
    """Tell whether two CRSs differ. A missing or local one is taken to be the other."""
    return is_on_globe(source) and is_on_globe(target) and as_crs(source) != as_crs(target)


def x_period(crs: Any) -> float | None:
    """Return the difference in x that goes once round the globe, where x follows the longitude."""
    if crs and as_crs(crs).is_geographic:
        return float(round(2 * math.pi / as_crs(crs).units_factor[1], 6))
    return _EQUATOR_METRES if crs and as_crs(crs) == as_crs(_WEB_MERCATOR) else None


def transform_points(source: Any, target: Any, points: Points, near: float | None = None) -> Points:
    """Transform points, with NaN for those that `target` cannot express.

    At the antimeridian, x is kept continuous around `near`, by default the first point's.
    """
    if needs_transform(source, target):
        points = _transformed(as_crs(source), as_crs(target), points)
    xs = points[:, 0]
    if (period := x_period(target)) and is_on_globe(source) and np.isfinite(xs).any():
        near = xs[np.isfinite(xs)][0] if near is None else near
        points = np.stack([xs - period * np.round((xs - near) / period), points[:, 1]], axis=1)
    return points


def _transformed(source: Any, target: Any, points: Points) -> Points:
    try:
        moved = np.array(transform(source, target, *points.T)).T
    except CPLE_BaseError:  # one point fails the whole call
        if len(points) == 1:
            return np.full_like(points, np.nan)
        return np.vstack([_transformed(source, target, half) for half in np.array_split(points, 2)])
    return np.where(np.isfinite(moved), moved, np.nan)


def apply(affine: Affine, points: Points) -> Points:
    return np.stack(affine @ tuple(points.T), axis=1)


class Grid(NamedTuple):
    """A box of pixels, and where it lies."""

    crs: Any
    transform: Affine
    box: Box

    @classmethod
    def of(cls, raster: Any) -> Self:
        """Take the grid of a dataset, or of a record with the same attributes."""
        box = Box(0, 0, raster.height, raster.width)
        return cls(raster.crs, Affine(*raster.transform[:6]), box)

    @property
    def is_georeferenced(self) -> bool:
        return not self.transform.is_identity

    @property
    def centre(self) -> tuple[float, float]:
        top, left, bottom, right = self.box
        x, y = self.transform @ ((left + right) / 2, (top + bottom) / 2)
        return x, y

    def part(self, box: Box) -> "Grid":
        return self._replace(box=box)

    def outline(self, crs: Any, near: float | None = None) -> Points:
        """Return points along the edges in another CRS, without those that it cannot express."""
        top, left, bottom, right = self.box
        corners = np.array([(left, top), (right, top), (right, bottom), (left, bottom)], float)
        ring = np.linspace(corners, np.roll(corners, -1, 0), _POINTS_ON_AN_EDGE, False, axis=1)
        points = apply(self.transform, ring.reshape(-1, 2))
        if needs_transform(self.crs, crs):
            points = transform_points(self.crs, crs, points)
        if (period := x_period(crs)) and near is not None and np.isfinite(points).any():
            points[:, 0] -= period * round((np.nanmean(points[:, 0]) - near) / period)
        return points[np.isfinite(points).all(axis=1)]

    def to_pixels(self, crs: Any, points: Points) -> Points:
        """Convert points in `crs` to columns and rows."""
        return apply(~self.transform, transform_points(crs, self.crs, points, self.centre[0]))

    def box_in(self, other: "Grid") -> Box:
        """Return this grid's whole extent in the pixels of another."""
        return Box(*self.boxes_in(other, np.array([self.box]))[0].tolist())

    def boxes_in(self, other: "Grid", boxes: Cells) -> Cells:
        """Find the box of `other`'s pixels that covers each of this grid's `boxes`."""
        corners = boxes[:, [[1, 0], [3, 0], [3, 2], [1, 2]]].reshape(-1, 2).astype(float)
        moved = other.to_pixels(self.crs, apply(self.transform, corners)).reshape(-1, 4, 2)
        moved = np.nan_to_num(moved[..., ::-1], nan=-1).clip(-(2**30), 2**30)
        ends = np.floor(moved.min(axis=1) + _ROUNDING), np.ceil(moved.max(axis=1) - _ROUNDING)
        return np.hstack(ends).astype(np.int32)

    def metres_per_pixel(self) -> NDArray[np.float64] | None:
        """Measure a pixel's width and height on the ground, at the centre. None if unknown."""
        if not self.is_georeferenced or not is_on_globe(self.crs):
            return None
        steps = np.array([(0, 0), self.transform[0:4:3], self.transform[1:5:3]])
        try:
            xyz = np.array(transform(self.crs, _GEOCENTRIC, *(self.centre + steps).T, [0] * 3))
        except CPLE_BaseError:  # another planet, or coordinates outside the CRS
            return None
        sides: NDArray[np.float64] = np.linalg.norm(xyz[:, 1:] - xyz[:, :1], axis=0)
        return sides if np.isfinite(sides).all() and sides.all() else None


def overlapping(first: Sequence[Grid], second: Sequence[Grid]) -> list[tuple[int, int]]:
    """List the positions of the grids of `first` and `second` that share ground."""
    kinds = [
        [str(grid.crs) if is_on_globe(grid.crs) else "" for grid in g] for g in (first, second)
    ]
    pairs = set()
    for kind in set(kinds[0]) & set(kinds[1]):
        own = (
            [_polygon(grid, grid.crs) if k == kind else None for grid, k in zip(*pair, strict=True)]
            for pair in zip((first, second), kinds, strict=True)
        )
        pairs |= set(_intersecting(*own))
    if len({*kinds[0], *kinds[1]} - {""}) > 1:
        ours, theirs = (
            [_polygon(g, LONGITUDE_LATITUDE) if is_on_globe(g.crs) else None for g in grids]
            for grids in (first, second)
        )
        for turn in (-360, 0, 360):
            turned = shapely.transform(theirs, lambda xy, turn=turn: np.add(xy, (turn, 0)))
            pairs |= {(i, j) for i, j in _intersecting(ours, turned) if kinds[0][i] != kinds[1][j]}
    return sorted(pairs)


def _polygon(grid: Grid, crs: Any) -> Any:
    points = grid.outline(crs) if grid.is_georeferenced else np.empty((0, 2))
    return shapely.multipoints(points).convex_hull if len(points) else None


def _intersecting(first: Any, second: Any) -> Iterator[tuple[int, int]]:
    pairs = shapely.STRtree(second).query(np.array(first, object), "intersects")
    return ((i, j) for i, j in pairs.T.tolist())
