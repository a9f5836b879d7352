"""Moves shapes between a file's coordinates, the scenes' pixels and the canvas."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely
from shapely.affinity import translate

from datasets_ingest.labels.locating import Locator, Part, outline
from datasets_ingest.rasters.ground import apply, needs_transform, transform_points
from datasets_ingest.schema.geometry import Box
from geosemi.labelling.imagery import Imagery

_STRAIGHT = 256  # pixels, beyond which an edge may bend in another CRS


class Placer(Locator):
    def __init__(self, imagery: Imagery) -> None:
        self._imagery, self._scenes = imagery, imagery.scenes
        grids, uris = [s.grid for s in self._scenes], [s.source.uri for s in self._scenes]
        super().__init__(grids, uris, not imagery.is_georeferenced)
        self.crs = self.grids[0].crs  # of a new file

    def to_file(self, scene: int, shape: Any, crs: Any) -> Any:
        grid = self.grids[scene]
        if not needs_transform(grid.crs, crs):
            return shapely.transform(shape, lambda xy: apply(grid.transform, xy))
        return shapely.transform(
            shapely.segmentize(shape, _STRAIGHT),
            lambda xy: transform_points(grid.crs, crs, apply(grid.transform, xy), near=0),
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
