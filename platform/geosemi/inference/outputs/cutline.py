"""The part of a scene that an area of interest covers."""

from typing import Any, NamedTuple

import numpy as np
import shapely
from affine import Affine
from numpy.typing import NDArray
from rasterio.features import geometry_mask

from datasets_ingest.errors import GeosemiError
from datasets_ingest.labels.rasterize import single_parts
from datasets_ingest.rasters.ground import LONGITUDE_LATITUDE, Grid
from datasets_ingest.schema.geometry import Box

_EDGE_DEGREES = 0.01  # a straight edge bends in another CRS


class Cutline(NamedTuple):
    shape: Any  # in the scene's pixels
    box: Box
    grid: Grid  # of the box alone

    @classmethod
    def of(cls, area: Any, scene: Grid) -> "Cutline | None":
        """`area` is in longitude and latitude. None if it misses the scene."""
        if not (polygons := [part for part in single_parts(area) if part.area]):
            raise GeosemiError("The area of interest has no polygon. Give --aoi some, or a box.")
        outline = scene.outline(LONGITUDE_LATITUDE, near=area.centroid.x)
        near = shapely.union_all(polygons) & shapely.multipoints(outline).envelope.buffer(0.1)
        placed = (
            shapely.transform(
                shapely.segmentize(near, _EDGE_DEGREES),
                lambda xy: scene.to_pixels(LONGITUDE_LATITUDE, xy),
            )
            if near.area
            else near
        )
        shape = shapely.make_valid(placed) & shapely.box(0, 0, scene.box.width, scene.box.height)
        if shape.area < 1:
            return None
        (left, top), (right, bottom) = np.reshape(shape.bounds, (2, 2)).round().astype(int).tolist()
        box = scene.box.clip(Box(top, left, max(bottom, top + 1), max(right, left + 1)))
        moved = scene.transform @ Affine.translation(box.left, box.top)
        return cls(shape, box, Grid(scene.crs, moved, box.relative_to(box)))

    def outside(self, box: Box) -> NDArray[np.bool_]:
        """Mark the pixels of a box of the scene whose centres lie outside."""
        corner = Affine.translation(box.left, box.top)
        return np.asarray(geometry_mask([self.shape], (box.height, box.width), corner))
