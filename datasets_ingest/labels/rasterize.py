"""Rasterises polygons on an image's grid. A pixel takes the class at its centre."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely
from affine import Affine
from numpy.typing import NDArray
from rasterio.crs import CRS
from rasterio.features import rasterize
from rasterio.warp import transform, transform_bounds

from datasets_ingest.errors import GeosemiError
from datasets_ingest.labels.vector_files import open_vectors
from datasets_ingest.labels.vectors import Polygons, VectorLabels, value_of
from datasets_ingest.rasters.gdal import RasterReader
from datasets_ingest.rasters.warp import bounds
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.legend import NO_VALUE

_EDGES_ACROSS = 64  # a straight edge bends in another CRS


class VectorMask:
    nodata, is_narrow = None, False

    def __init__(self, labels: VectorLabels, image: RasterReader) -> None:
        self.uri, self._labels, self._image = labels.uri, labels, image
        self._tree: Any = None
        self._values: list[int] = []

    def check(self) -> None:
        if self._image.dataset.transform.is_identity:
            raise GeosemiError(
                f"{self._image.uri} has no georeferencing, so the polygons of {self.uri} cannot "
                "be placed on it. Georeference it, or give it a raster mask."
            )

    def read(self, box: Box) -> NDArray[np.int32]:
        if self._tree is None:
            found = [pair for s in self._labels.sources for pair in _in_pixels(s, self._image)]
            self._tree = shapely.STRtree([shape for shape, _ in found])
            self._values = [value for _, value in found]
        # An image that a shared file does not reach was not surveyed, and is not all background.
        inspected = self._values or not self._labels.sources[0].is_shared
        values = np.full((box.height, box.width), self._labels.uncovered if inspected else NO_VALUE)
        near = sorted(self._tree.query(shapely.box(box.left, box.top, box.right, box.bottom)))
        values = values.astype(np.int32)
        if near:
            shapes = [(self._tree.geometries[i], self._values[i]) for i in near]
            rasterize(shapes, out=values, transform=Affine.translation(box.left, box.top))
        return values


def _in_pixels(source: Polygons, image: RasterReader) -> Iterator[tuple[Any, int]]:
    if not source.layer:
        return
    grid = image.dataset
    with open_vectors(source.files) as file:
        stated = file.layers[source.layer]["crs"]
        crs = CRS.from_user_input(stated) if stated else None
        moved = bool(crs and grid.crs and crs != grid.crs)
        ground = bounds(grid.transform, image.box.grown(2))
        ground = transform_bounds(grid.crs, crs, *ground) if moved else ground
        reachable = np.isfinite(ground).all()
        blobs, cells = file.read(source.layer, source.field, bbox=ground) if reachable else ([], [])

    def to_pixels(points: NDArray[np.float64]) -> NDArray[np.float64]:
        xs, ys = np.array(transform(crs, grid.crs, *points.T)) if moved else points.T
        return np.stack(~grid.transform @ (xs, ys), axis=1)

    frame, count = shapely.box(*ground), 0
    for shape, cell in zip(shapely.from_wkb(blobs, on_invalid="fix"), cells, strict=True):
        if shape is None or shape.is_empty:
            continue
        if shapely.get_dimensions(shape) < 2:
            raise GeosemiError(
                f"{source.uri} has a {shape.geom_type}, which covers no ground. Buffer it into a "
                "polygon, or remove it."
            )
        shape = shapely.make_valid(shape, method="structure", keep_collapsed=False) & frame
        value = value_of(source, cell)
        for part in shapely.get_parts(shape):
            if part.area:
                part = part.segmentize((ground[2] - ground[0]) / _EDGES_ACROSS) if moved else part
                count += 1
                yield shapely.transform(part, to_pixels), NO_VALUE if value is None else value
    if not count and not source.is_shared:
        raise GeosemiError(
            f"{source.uri} does not overlap its image {image.uri}. Check that they belong "
            f"together, and that its CRS ({stated or 'none'}) is right."
        )
