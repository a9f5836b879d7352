"""Rasterises points, lines and polygons on an image's grid."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain, compress
from typing import Any, NamedTuple

import numpy as np
import shapely
from affine import Affine
from numpy.typing import NDArray
from rasterio.features import rasterize

from datasets_ingest.errors import GeosemiError, counted
from datasets_ingest.labels.times import label_times
from datasets_ingest.labels.vectors import (
    IMAGE_FIELD,
    PIXELS,
    VectorLabels,
    VectorSource,
    names_image,
    value_of,
)
from datasets_ingest.rasters.gdal import placing
from datasets_ingest.rasters.ground import (
    Grid,
    Points,
    crs_name,
    is_on_globe,
    needs_transform,
    x_period,
)
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.legend import NO_VALUE
from datasets_ingest.schema.manifest import digest

_EDGES_ACROSS = 64  # a straight edge bends in another CRS
_NEAR_ANTIMERIDIAN = 0.47  # of the way round the globe
_SMALL_PIXELS = 16  # a polygon under this area may miss every pixel's centre


class Shape(NamedTuple):
    """A feature, or a part of one, in the pixels of an image."""

    geometry: Any
    value: int
    key: int  # the same for all its parts, in every image
    area: float = 0  # of the whole part, in its own CRS


def feature_key(source: VectorSource, number: int) -> int:
    return int(digest(source.uri, source.layer, number), 16) >> 1


def pixel_grid(box: Box) -> Grid:
    """Place an image in the coordinates of labels that are in pixels."""
    return Grid(PIXELS, Affine.scale(1, -1), box)


class ShapeIndex:
    def __init__(self, shapes: Sequence[Shape]) -> None:
        self.shapes = shapes
        self._tree = shapely.STRtree([shape.geometry for shape in shapes])

    def burn(
        self, box: Box, values: Sequence[int], fill: int, first_wins: bool = False
    ) -> NDArray[np.int32]:
        """Give each pixel the value of the last shape on it. A polygon must hold its centre."""
        near = self._tree.query(shapely.box(box.left, box.top, box.right, box.bottom)).tolist()
        burnt = np.full((box.height, box.width), fill, np.int32)
        if near:
            pairs = [(self.shapes[i].geometry, values[i]) for i in sorted(near, reverse=first_wins)]
            rasterize(pairs, out=burnt, transform=Affine.translation(box.left, box.top))
        return burnt


class VectorMask:
    nodata, is_narrow, colours = None, False, None

    def __init__(self, labels: VectorLabels, image_uri: str, grid: Grid) -> None:
        self.uri, self._labels, self._image, self._grid = labels.uri, labels, image_uri, grid
        self._contested = 0  # of the pixels that were read

    def check(self) -> None:
        in_pixels = all(source.is_in_pixels or not source.layer for source in self._labels.sources)
        if not self._grid.is_georeferenced and not in_pixels:
            raise GeosemiError(
                f"{self._image} has no georeferencing, so the features of {self.uri} cannot "
                "be placed on it. Georeference it, or give it a raster mask."
            )

    @property
    def warnings(self) -> list[str]:
        overlap = (
            f"{counted(self._contested, 'pixel')} of {self._image} lie in features of two classes "
            f"in {self.uri}. The smaller feature has them, or else the later one."
        )
        found = [overlap] * bool(self._contested)
        if is_on_globe(self._grid.crs) or not is_on_globe(crs := self._labels.sources[0].crs):
            return found
        return [
            *found,
            f"{self._image} has no CRS that can be transformed ({crs_name(self._grid.crs)}), so it "
            f"is taken to be in that of {self.uri} ({crs_name(crs)}).",
        ]

    @cached_property
    def index(self) -> ShapeIndex:
        """The smaller shape lies on top. Files that are not each a class lie in their order."""
        by_file: dict[str | None, list[Shape]] = {}
        for source in self._labels.sources:
            with placing(source.uri, self._image):
                found = list(self._shapes(source)) if source.layer else []
            by_file.setdefault(source.field and source.uri, []).extend(found)
            if source.layer and not (source.is_shared or source.time_fields or found):
                raise GeosemiError(
                    f"{source.uri} does not overlap its image {self._image}. Check that they "
                    f"belong together, and that their CRSs ({crs_name(source.crs)} and "
                    f"{crs_name(self._grid.crs)}) are right."
                )
        ordered = (sorted(own, key=lambda shape: -shape.area) for own in by_file.values())
        return ShapeIndex([*chain(*ordered)])

    @cached_property
    def _values(self) -> list[int]:
        return [shape.value for shape in self.index.shapes]

    def read(self, box: Box) -> NDArray[np.int32]:
        # An image that a shared file does not reach was not surveyed, and is not all background.
        inspected = self._values or not self._labels.sources[0].is_shared
        fill = self._labels.uncovered if inspected else NO_VALUE
        burnt, sources = self.index.burn(box, self._values, fill), self._labels.sources
        if len({*self._values}) > 1 and not any(source.is_painted for source in sources):
            lowest = self.index.burn(box, self._values, fill, first_wins=True)
            self._contested += int(((lowest != burnt) & (lowest != NO_VALUE)).sum())
        return burnt

    @cached_property
    def _metres(self) -> NDArray[np.float64]:
        """The ground size of a pixel. Without a CRS, the grid's units are taken to be metres."""
        measured, affine = self._grid.metres_per_pixel(), self._grid.transform
        return np.hypot(affine[0:2], affine[3:5]) if measured is None else measured

    def _shapes(self, source: VectorSource) -> Iterator[Shape]:
        from datasets_ingest.labels.vector_files import open_vectors

        grid, labels = self._grid, self._labels
        if source.is_in_pixels:
            grid = pixel_grid(grid.box)
        crs = source.crs if is_on_globe(source.crs) and is_on_globe(grid.crs) else grid.crs
        reach = max(labels.point_radius or 0, labels.line_width or 0) / self._metres.min()
        outline = grid.part(grid.box.grown(2 + int(reach))).outline(crs, near=0)
        if not len(outline):
            return
        (west, south), (east, north) = outline.min(axis=0), outline.max(axis=0)
        frame, period = shapely.box(west, south, east, north), x_period(crs)
        with open_vectors(source.files) as file:
            bbox = (west, south, east, north)
            beyond = period and (file.layers[source.layer].bounds or bbox)[2] > period / 2
            if period and (beyond or max(-west, east) > _NEAR_ANTIMERIDIAN * period):
                bbox = (-period, south, period, north)
            rows = [*zip(*file.read(source.layer, source.field, bbox), strict=True)]
            if source.is_in_pixels:
                images = file.read(source.layer, IMAGE_FIELD, bbox).cells
                rows = [*compress(rows, (names_image(cell, self._image) for cell in images))]
        if labels.period and source.time_fields:
            times = label_times(source.files, source.layer, source.time_fields)
            rows = [row for row in rows if labels.period.has(times[row[0]])]
        for number, geometry, cell in rows:
            key = feature_key(source, number)
            for whole in single_parts(geometry):
                area = 0 if source.is_painted else float(f"{whole.area:.4g}")  # equals stay so
                for part in _clipped(whole, frame, period):
                    if needs_transform(crs, grid.crs):
                        part = shapely.segmentize(part, (east - west) / _EDGES_ACROSS)
                    placed = shapely.transform(part, lambda xy: grid.to_pixels(crs, xy))
                    if np.isfinite(shapely.get_coordinates(placed)).all():
                        for drawn in self._drawn(placed, is_whole=frame.contains_properly(part)):
                            yield Shape(drawn, value_of(source, cell), key, area)

    def _drawn(self, geometry: Any, is_whole: bool) -> Iterator[Any]:
        """Yield what to burn for a part, such that it labels at least one pixel."""
        yield geometry
        radius, width = self._labels.point_radius, self._labels.line_width
        if metres := (radius, width and width / 2, None)[shapely.get_dimensions(geometry)]:
            on_ground = shapely.transform(geometry, lambda xy: xy * self._metres)
            yield shapely.transform(on_ground.buffer(metres), lambda xy: xy / self._metres)
        is_sample = is_whole and self._labels.uncovered == NO_VALUE
        if is_sample and 0 < geometry.area < _SMALL_PIXELS and not _holds_a_centre(geometry):
            yield geometry.representative_point()


def _holds_a_centre(polygon: Any) -> bool:
    left, top, right, bottom = map(int, np.floor(polygon.bounds))
    rows, columns = np.ogrid[top : bottom + 1, left : right + 1]
    return bool(shapely.contains_xy(polygon, columns + 0.5, rows + 0.5).any())


def single_parts(geometry: Any) -> Iterator[Any]:
    if geometry is not None and not geometry.is_empty:
        if isinstance(geometry, shapely.geometry.base.BaseMultipartGeometry):
            for part in geometry.geoms:
                yield from single_parts(part)
        elif np.isfinite(shapely.get_coordinates(geometry)).all():
            yield geometry


def _clipped(part: Any, frame: Any, period: float | None) -> Iterator[Any]:
    """Yield the valid pieces of a part inside the frame, on whichever side of 180 degrees it is."""
    dimensions, turns = shapely.get_dimensions(part), [part]
    if period:
        part = shapely.transform(part, lambda xy: _unwrapped(xy, period))
        turns = [shapely.affinity.translate(part, x) for x in (0, -period, period)]
    for turned in turns:
        if frame.intersects(turned.envelope):
            valid = shapely.make_valid(turned, method="structure", keep_collapsed=False)
            pieces = single_parts(valid if frame.contains(valid) else valid & frame)
            yield from (piece for piece in pieces if shapely.get_dimensions(piece) == dimensions)


def _unwrapped(points: Points, period: float) -> Points:
    """Take an edge of over half the globe the short way, unless it runs from -180 to 180."""
    xs = points[:, 0]
    if np.isclose(np.abs(np.diff(xs)), period, rtol=1e-9).any():
        return points
    turns = np.round((np.unwrap(xs, period=period) - xs) / period)  # exact, so that rings close
    return np.stack([xs + turns * period, points[:, 1]], axis=1)
