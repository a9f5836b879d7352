"""An area of interest, its dates, and the grid that covers it."""

import math
import re
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import shapely
from affine import Affine
from rasterio.crs import CRS
from rasterio.errors import CRSError

from datasets_ingest.errors import GeosemiError
from datasets_ingest.labels.vector_files import open_vectors
from datasets_ingest.layouts.given_labels import find_labels
from datasets_ingest.limits import MAX_PIXELS
from datasets_ingest.rasters.ground import LONGITUDE_LATITUDE, Grid, is_on_globe, transform_points
from datasets_ingest.schema.geometry import Box
from datasets_ingest.storage import uris

_MARGIN = 32  # pixels around points and lines, which is their context
_DEGREES_AN_EDGE = 0.02  # a straight edge bends in another CRS

Dates = tuple[datetime, datetime]  # the end is excluded


class AreaOfInterest(NamedTuple):
    grid: Grid
    clip: Any  # a geometry in the grid's CRS, outside which all is nodata; or None


def read_area(aoi: str) -> Any:
    """Read a box or a vector file, in longitude and latitude. Longitudes run on across 180."""
    if re.fullmatch(r"[-+\d.,\s]+", aoi):
        return _parse_box(aoi)
    if not (files := find_labels(uris.resolve(aoi)).vectors):
        raise GeosemiError(f"{aoi} is no vector file. Give --aoi one, or WEST,SOUTH,EAST,NORTH.")
    shapes, near = [], None
    with open_vectors(files[0]) as file:
        for name, layer in file.layers.items():
            if not (found := [s for s in file.read(name, None).shapes if s and not s.is_empty]):
                continue
            if not is_on_globe(layer.crs):
                raise GeosemiError(f"{aoi} has no CRS. Assign it one, or give --aoi a box.")
            near = near or _to_degrees(found[0], layer.crs, None).bounds[0]
            shapes += [_to_degrees(shape, layer.crs, near) for shape in found]
    points = shapely.get_coordinates(shapes)
    if not shapes or not np.isfinite(points).all() or np.abs(points[:, 1]).max() > 90:
        raise GeosemiError(f"{aoi} has no feature on the globe. Check its CRS and coordinates.")
    return shapely.GeometryCollection(list(shapely.make_valid(shapes)))


def _to_degrees(shape: Any, crs: Any, near: float | None) -> Any:
    return shapely.transform(shape, lambda xy: transform_points(crs, LONGITUDE_LATITUDE, xy, near))


def _parse_box(text: str) -> Any:
    try:
        west, south, east, north = map(float, re.split(r"[,\s]+", text.strip()))
        if not (-90 <= south < north <= 90 and max(abs(west), abs(east)) <= 180 and west != east):
            raise ValueError
    except ValueError:
        raise GeosemiError(
            f"--aoi {text} is no box. Give WEST,SOUTH,EAST,NORTH in degrees."
        ) from None
    return shapely.box(west, south, east + 360 * (east < west), north)


def split_at_antimeridian(shape: Any) -> Any:
    globe = shapely.box(-180, -90, 180, 90)
    turns = (shapely.affinity.translate(shape, x) & globe for x in (0, -360, 360))
    return shapely.union_all([turn for turn in turns if not turn.is_empty])


def ground_of(grid: Grid) -> Any:
    """Return a grid's ground in longitude and latitude, split at the antimeridian."""
    return split_at_antimeridian(shapely.MultiPoint(grid.outline(LONGITUDE_LATITUDE)).convex_hull)


def choose_crs(shape: Any, given: str | None) -> Any:
    """Parse the user's CRS, or else take the UTM zone of the area's centre."""
    west, south, east, north = shape.bounds
    zone = int(((west + east) / 2 + 180) % 360 // 6) + 1
    try:
        crs = CRS.from_user_input(
            given or f"EPSG:{(32600 if south + north >= 0 else 32700) + zone}"
        )
    except CRSError as error:
        raise GeosemiError(f"--crs {given} is no CRS. Give one such as EPSG:32631.") from error
    if not crs.is_projected or crs.linear_units_factor[1] != 1:
        raise GeosemiError(f"--crs {given} is not in metres. Give one that is, or leave it out.")
    return crs


def cover(
    shape: Any, crs: Any, size: float, origin: tuple[float, float], clip: bool
) -> AreaOfInterest:
    """Cover a shape with pixels of `size` metres, one of which has its corner at `origin`."""
    dense = shapely.segmentize(shape, _DEGREES_AN_EDGE)
    placed = shapely.transform(dense, lambda xy: transform_points(LONGITUDE_LATITUDE, crs, xy))
    if clip and not placed.area:
        raise GeosemiError("--clip needs polygons in --aoi. Give some, or leave it out.")
    bounds = (np.array(placed.bounds) - origin * 2) / size
    margin = 0 if placed.area else _MARGIN
    extent = np.prod(bounds[2:] - bounds[:2])
    if not np.isfinite(shapely.get_coordinates(placed)).all() or extent > MAX_PIXELS:
        raise GeosemiError(
            "--aoi is too large for one grid. Check that west is first, or cut it up."
        )
    # Rounded, so that an edge that lies on a pixel's edge adds no row.
    left, bottom = (math.floor(round(value, 2)) - margin for value in bounds[:2])
    right, top = (math.ceil(round(value, 2)) + margin for value in bounds[2:])
    transform = Affine(size, 0, origin[0] + left * size, 0, -size, origin[1] + top * size)
    box = Box(0, 0, max(1, top - bottom), max(1, right - left))
    polygons = [part for part in shapely.get_parts(placed) if part.area]
    return AreaOfInterest(Grid(crs, transform, box), shapely.union_all(polygons) if clip else None)


def _span(text: str) -> Dates:
    """Return the year, month or day that a text names, or else its moment."""
    if not re.fullmatch(r"\d{4}(-\d\d?){0,2}", text):
        moment = datetime.fromisoformat(text)
        moment = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
        return moment, moment + timedelta(seconds=1)
    year, month, day = [*map(int, text.split("-")), 1, 1][:3]
    start = datetime(year, month, day, tzinfo=UTC)
    if text.count("-") == 2:
        return start, start + timedelta(days=1)
    following = month + (1 if "-" in text else 12)
    return start, datetime(year + (following > 12), (following - 1) % 12 + 1, 1, tzinfo=UTC)


def parse_periods(text: str, count: int) -> list[Dates]:
    """Parse ranges such as 2024-03/2024-05,2024-06-15/2024-08, or cut one into `count`."""
    try:
        ranges = [[_span(end.strip()) for end in part.split("/")] for part in text.split(",")]
        periods = [(ends[0][0], ends[-1][1]) for ends in ranges]
        if any(start >= end for start, end in periods) or max(map(len, ranges)) > 2:
            raise ValueError
    except ValueError:
        raise GeosemiError(
            f"--datetime {text} is no range of dates. Give START/END, such as "
            "2024-06-01/2024-08-31, or 2024-06, or 2024."
        ) from None
    if count == 1:
        return periods
    if periods[1:]:
        raise GeosemiError("Give --datetime several ranges, or --periods, but not both.")
    ((start, end),) = periods
    months = 12 * (end.year - start.year) + end.month - start.month
    if start.day == end.day == 1 and months and months % count == 0:
        steps = (start.month - 1 + n * months // count for n in range(count + 1))
        return list(pairwise(start.replace(start.year + m // 12, m % 12 + 1) for m in steps))
    return list(pairwise(start + n * (end - start) / count for n in range(count + 1)))


def describe_dates(dates: Dates) -> str:
    return f"from {dates[0]:%Y-%m-%d} to before {dates[1]:%Y-%m-%d}"
