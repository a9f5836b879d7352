"""Districts, or any other polygons, on a map's grid. They may overlap."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import shapely
from affine import Affine
from numpy.typing import NDArray
from rasterio.features import geometry_mask

from datasets_ingest.errors import GeosemiError, suggest
from datasets_ingest.labels.rasterize import VectorMask, feature_key
from datasets_ingest.labels.vector_files import VectorFile, open_vectors
from datasets_ingest.labels.vectors import VectorLabels, VectorSource
from datasets_ingest.layouts.given_labels import find_label_files
from datasets_ingest.rasters.gdal import gdal_env
from datasets_ingest.rasters.ground import (
    LONGITUDE_LATITUDE,
    Grid,
    Points,
    apply,
    crs_name,
    is_on_globe,
    transform_points,
)
from datasets_ingest.rasters.pixel_areas import pixel_areas
from datasets_ingest.schema.file_names import folded
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.legend import clean_name
from geosemi.assessment.class_map import ClassMap, Extent

_NAMING = re.compile(r"name|nom|nombre|nome|zone|district|region")
_CHUNK = 1024
_UNNAMED = "unnamed"


class Zone(NamedTuple):
    name: str
    shapes: list[Any]  # in the map's pixels, as far as the map reaches
    hectares_outside: float

    def _masks(self, grid: Grid) -> Iterator[tuple[Box, NDArray[np.bool_]]]:
        """Yield boxes, and which of their pixels have their centre in the zone."""
        if not self.shapes:
            return
        (left, top), (right, bottom) = np.floor(shapely.total_bounds(self.shapes)).reshape(2, 2)
        around = Box(int(top), int(left), int(bottom) + 1, int(right) + 1).clip(grid.box)
        tree = shapely.STRtree(self.shapes)
        for box in around.cut(_CHUNK, _CHUNK) if around.pixels else ():
            if len(near := tree.query(shapely.box(box.left, box.top, box.right, box.bottom))):
                shapes, corner = tree.geometries[near], Affine.translation(box.left, box.top)
                yield box, geometry_mask(shapes, (box.height, box.width), corner, invert=True)

    def extents(self, class_map: ClassMap) -> dict[int, Extent]:
        """Measure each value in the zone, NO_CLASS too."""
        found: dict[int, Extent] = {}
        for box, inside in self._masks(class_map.grid):
            values, places = np.unique(class_map.read(box)[inside], return_inverse=True)
            areas = np.bincount(places, pixel_areas(class_map.grid.part(box))[inside]) / 10_000
            for value, count, area in zip(values.tolist(), np.bincount(places), areas, strict=True):
                pixels, hectares = found.get(value, (0, 0))
                found[value] = Extent(pixels + int(count), hectares + float(area))
        return found

    def holds(self, grid: Grid, crs: Any, points: Points) -> NDArray[np.bool_]:
        """Tell which points lie in a pixel of the zone."""
        centres = shapely.points(np.floor(np.nan_to_num(grid.to_pixels(crs, points), nan=-9)) + 0.5)
        hits = shapely.STRtree(self.shapes).query(centres, "intersects")[0]
        return np.isin(np.arange(len(points)), hits)


def _name_field(file: VectorFile, layer: str, wanted: str | None) -> str | None:
    fields = file.layers[layer].fields
    if wanted:
        likely = [field for field in fields if folded(field) == folded(wanted)]
    else:
        likely = [field for field in fields if _NAMING.fullmatch(folded(field))] or list(fields)
    if len(likely) != 1 and (wanted or fields):
        cause = f"has no field {wanted}" if wanted else "has no one field that names the zones"
        raise GeosemiError(
            f"{file.uri} {cause}. Give --zone-field. {suggest(wanted or '', fields)}"
        )
    return next(iter(likely), None)


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return "" if np.isnan(cell) else str(int(cell) if cell.is_integer() else cell)
    return clean_name("" if cell is None else str(cell))


def _hectares(shapes: list[Any], crs: Any) -> float:
    """Measure on an equal-area plane that is centred on the shapes."""
    if not shapes or not is_on_globe(crs):
        return float(shapely.union_all(shapes).area) / 10_000
    whole = shapely.union_all(shapely.make_valid(shapes))
    start = shapely.get_coordinates(whole)[:1]
    ((east, north),) = transform_points(crs, LONGITUDE_LATITUDE, start).round().tolist()
    plane = f"+proj=laea +lon_0={east} +lat_0={north} +datum=WGS84"
    dense = shapely.segmentize(whole, whole.length / 256)
    return (
        float(shapely.transform(dense, lambda xy: transform_points(crs, plane, xy)).area) / 10_000
    )


def read_zones(uri: str, wanted: str | None, class_map: ClassMap) -> list[Zone]:
    """Features of one name are one zone."""
    if len(files := find_label_files(uri, may_be_empty=True).vectors) != 1:
        raise GeosemiError(f"{uri} is not one file of polygons. Give --zones one.")
    with open_vectors(files[0]) as file, gdal_env():
        layers = [name for name, layer in file.layers.items() if layer.features]
        if wanted and len(layers) > 1:
            has = (n for n in layers if folded(wanted) in map(folded, file.layers[n].fields))
            layers = [*has] or layers
        if len(layers) != 1:
            raise GeosemiError(f"{uri} has {len(layers)} layers with features. Export one.")
        field, crs = _name_field(file, layers[0], wanted), file.layers[layers[0]].crs
        rows = file.read(layers[0], field)
        if not crs:
            raise GeosemiError(f"{uri} has no CRS. Assign it one.")
        source = VectorSource(files[0], True, layers[0], crs=crs)
        placed = VectorMask(VectorLabels((source,), 0), class_map.uri, class_map.grid).index.shapes
    names, whole = dict[int, str](), dict[str, list[Any]]()
    for order, (number, shape, cell) in enumerate(zip(*rows, strict=True), 1):
        if shape is None or shape.is_empty:
            continue
        if shapely.get_dimensions(shape) < 2:
            raise GeosemiError(f"{uri} holds points or lines. Give --zones polygons.")
        name = names[feature_key(source, number)] = (
            (_text(cell) or _UNNAMED) if field else str(order)
        )
        whole.setdefault(name, []).append(shape)
    parts: dict[str, list[Any]] = {name: [] for name in whole}
    for shape in placed:
        parts[names[shape.key]].append(shape.geometry)
    frame = shapely.box(0, 0, class_map.grid.box.width, class_map.grid.box.height)
    if not any(frame.intersects(shape.geometry) for shape in placed):
        raise GeosemiError(
            f"No zone of {uri} ({crs_name(crs)}) lies on {class_map.uri} "
            f"({crs_name(class_map.grid.crs)}). Check both CRSs."
        )

    def outside(name: str) -> float:
        is_whole = len(parts[name]) >= len(shapely.get_parts(whole[name]))
        if is_whole and all(frame.contains(part) for part in parts[name]):
            return 0
        inside = shapely.transform(
            shapely.segmentize(shapely.intersection(parts[name], frame), 64),
            lambda xy: apply(class_map.grid.transform, xy),
        )
        covered = _hectares([part for part in inside if part.area], class_map.grid.crs)
        total = _hectares(whole[name], crs)
        return total - covered if total - covered > 1e-3 * total else 0

    return [Zone(name, parts[name], outside(name)) for name in whole]
