"""The true areas of pixels, in any CRS."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.rasters.ground import (
    LONGITUDE_LATITUDE,
    Grid,
    Points,
    apply,
    as_crs,
    is_on_globe,
    transform_points,
)

_NODES = 17  # along each side: areas are measured there, and interpolated between
_RADIUS, _ECCENTRICITY_SQUARED = 6_378_137, 6.69437999014e-3  # of WGS 84


def has_metres(crs: Any) -> bool:
    """Tell whether lengths are known: the CRS is on the globe, or is a local one in metres."""
    return is_on_globe(crs) or bool(crs and as_crs(crs).units_factor[0] in ("metre", "Meter"))


def in_metres(crs: Any, points: Points) -> NDArray[np.float64]:
    """Return points (N, 3) whose distances are in metres. Without a CRS, its units are taken."""
    if not is_on_globe(crs):
        return np.column_stack([points, np.zeros(len(points))])
    longitude, latitude = np.radians(transform_points(crs, LONGITUDE_LATITUDE, points)).T
    normal = _RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    across, up = normal * np.cos(latitude), normal * (1 - _ECCENTRICITY_SQUARED) * np.sin(latitude)
    return np.column_stack([across * np.cos(longitude), across * np.sin(longitude), up])


def _interpolation(start: int, end: int) -> tuple[NDArray[Any], NDArray[Any]]:
    nodes = np.linspace(start, end - 1, min(_NODES, end - start))
    return nodes, np.array(
        [np.interp(np.arange(start, end), nodes, row) for row in np.eye(len(nodes))]
    )


def pixel_areas(grid: Grid) -> NDArray[np.float64]:
    """Return the square metres of each pixel (H, W) of a grid's box."""
    (rows, down), (columns, across) = (_interpolation(*span) for span in grid.box.window)
    corners = np.stack(np.meshgrid(columns, rows), axis=-1).reshape(-1, 2)
    a, b, c, d = (
        in_metres(grid.crs, apply(grid.transform, corners + step))
        for step in np.array([(0, 0), (1, 1), (1, 0), (0, 1)])
    )
    areas = np.linalg.norm(np.cross(b - a, d - c), axis=1).reshape(len(rows), -1) / 2
    known = np.isfinite(areas)  # a world map's corners may lie off the globe
    areas[~known] = np.median(areas[known]) if known.any() else abs(grid.transform.determinant)
    return np.asarray(down.T @ areas @ across)
