"""Moves shapes between a file's coordinates and the scenes' pixels."""

from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from shapely import get_dimensions as dimensions
from shapely.affinity import translate

from datasets_ingest.labels.rasterize import pixel_grid
from datasets_ingest.labels.vectors import names_image
from datasets_ingest.rasters.ground import (
    Grid,
    apply,
    as_crs,
    is_on_globe,
    needs_transform,
    transform_points,
)
from datasets_ingest.schema.geometry import Box
from geosemi.labelling.imagery import Imagery

_STRAIGHT = 256  # pixels, beyond which an edge may bend in another CRS
_TRIES = 16

Part = tuple[int, Any]  # a scene, and a shape in its pixels


def outline(box: Box) -> Any:
    return shapely.box(box.left, box.top, box.right, box.bottom)


class Placer:
    def __init__(self, imagery: Imagery) -> None:
        self._imagery, self._scenes = imagery, imagery.scenes
        self._footprints = cache(self._find_footprints)
        self.crs = self._grid(0).crs  # of a new file

    def _grid(self, scene: int) -> Grid:
        grid = self._scenes[scene].grid
        return grid if self._imagery.is_georeferenced else pixel_grid(grid.box)

    def _find_footprints(self, crs: Any) -> Any:
        # At the antimeridian, an outline runs on beyond 180 degrees.
        rings = (self._grid(scene).outline(crs) for scene in range(len(self._scenes)))
        return shapely.STRtree([shapely.multipoints(ring).convex_hull for ring in rings])

    def to_scenes(self, shape: Any, crs: Any, image: Any) -> Iterator[Part]:
        """`image` names the scene, if they have no georeferencing."""
        turns = (0, 360, -360) if is_on_globe(crs) and as_crs(crs).is_geographic else (0,)
        near = self._footprints(crs).query([translate(shape, x) for x in turns])[1]
        for scene in sorted(set(near.tolist())):
            grid, uri = self._grid(scene), self._scenes[scene].source.uri
            if self._imagery.is_georeferenced or names_image(image, uri):
                placed = shapely.transform(shape, partial(grid.to_pixels, crs))
                if np.isfinite(shapely.get_coordinates(placed)).all():
                    inside = shapely.make_valid(placed) & outline(grid.box)
                    if not inside.is_empty and dimensions(inside) == dimensions(shape):
                        yield scene, inside

    def to_file(self, scene: int, shape: Any, crs: Any) -> Any:
        grid = self._grid(scene)
        shape = shapely.segmentize(shape, _STRAIGHT) if needs_transform(grid.crs, crs) else shape
        return shapely.transform(
            shape,
            lambda xy: (
                transform_points(grid.crs, crs, apply(grid.transform, xy), near=0)
                if needs_transform(grid.crs, crs)
                else apply(grid.transform, xy)
            ),
        )

    def from_canvas(self, shape: Any) -> Iterator[Part]:
        """Cut a shape to each group of scenes, and give it in the pixels of one of them."""
        left, top, right, bottom = map(int, np.floor(shape.bounds))
        groups: dict[int, list[int]] = {}
        for scene in self._imagery.scenes_in(Box(top, left, bottom + 1, right + 1)):
            groups.setdefault(self._scenes[scene].group, []).append(scene)
        for scenes in groups.values():
            places = [self._scenes[scene].place for scene in scenes]
            if not (inside := shape & shapely.union_all([*map(outline, places)])).is_empty:
                yield scenes[0], translate(inside, -places[0].left, -places[0].top)

    def to_canvas(self, scene: int, shape: Any) -> Any:
        return translate(shape, *self._scenes[scene].place[1::-1])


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
