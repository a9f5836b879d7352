"""Finds single features on scenes, without rasterising them."""

from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from shapely import get_dimensions as dimensions
from shapely.affinity import translate

from datasets_ingest.labels.rasterize import pixel_grid
from datasets_ingest.labels.vectors import names_image
from datasets_ingest.rasters.ground import Grid, as_crs, is_on_globe
from datasets_ingest.schema.geometry import Box

_TRIES = 16

Part = tuple[int, Any]  # a scene, and a shape in its pixels


def outline(box: Box) -> Any:
    return shapely.box(box.left, box.top, box.right, box.bottom)


class Locator:
    def __init__(self, grids: Sequence[Grid], uris: Sequence[str], in_pixels: bool) -> None:
        self.grids = [pixel_grid(grid.box) for grid in grids] if in_pixels else grids
        self._uris, self._in_pixels = uris, in_pixels
        self._footprints = cache(self._find_footprints)

    def _find_footprints(self, crs: Any) -> Any:
        # At the antimeridian, an outline runs on beyond 180 degrees.
        rings = (grid.outline(crs) for grid in self.grids)
        return shapely.STRtree([shapely.multipoints(ring).convex_hull for ring in rings])

    def to_scenes(self, shape: Any, crs: Any, image: Any) -> Iterator[Part]:
        """`image` names the scene of a shape that is in pixels."""
        turns = (0, 360, -360) if is_on_globe(crs) and as_crs(crs).is_geographic else (0,)
        near = self._footprints(crs).query([translate(shape, x) for x in turns])[1]
        for scene in sorted(set(near.tolist())):
            if not self._in_pixels or names_image(image, self._uris[scene]):
                placed = shapely.transform(shape, partial(self.grids[scene].to_pixels, crs))
                if np.isfinite(shapely.get_coordinates(placed)).all():
                    inside = shapely.make_valid(placed) & outline(self.grids[scene].box)
                    if not inside.is_empty and dimensions(inside) == dimensions(shape):
                        yield scene, inside


def pixels_in(shape: Any, box: Box, most: int) -> NDArray[np.int64]:
    """Choose some rows and columns that a shape labels."""
    x, y = shapely.point_on_surface(shape).coords[0]
    found = np.array([[y, x]])
    if shape.area > 1:
        left, top, right, bottom = shape.bounds
        places = np.random.default_rng(0).uniform((top, left), (bottom, right), (_TRIES * most, 2))
        places = np.floor(places) + 0.5
        found = np.vstack([found, places[shapely.contains_xy(shape, *places.T[::-1])][: most - 1]])
    return np.unique(found.astype(np.int64).clip(0, np.array(box[2:]) - 1), axis=0)
