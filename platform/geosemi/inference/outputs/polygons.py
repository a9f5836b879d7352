"""A map as polygons in a GeoPackage, traced a strip at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely
from affine import Affine
from numpy.typing import NDArray
from rasterio.features import shapes

from datasets_ingest.labels.own_files import POLYGON_FIELDS, POLYGONS
from datasets_ingest.rasters.ground import Grid, apply
from datasets_ingest.rasters.pixel_areas import has_metres, pixel_areas
from datasets_ingest.schema.legend import NODATA, Legend

_STRIP_PIXELS = 1 << 20

Traced = tuple[NDArray[Any], NDArray[Any], NDArray[Any]]  # polygons in pixels, classes, m²


def _label(strip: NDArray[np.uint8]) -> tuple[NDArray[np.int32], NDArray[Any]]:
    """Number the patches from 1, and return the class of each number."""
    from scipy import ndimage

    labels, classes = np.zeros(strip.shape, np.int32), [NODATA]
    for index in np.flatnonzero(np.bincount(strip.ravel())[:NODATA]).tolist():
        own, count = ndimage.label(strip == index)
        labels += np.where(own, own + len(classes) - 1, 0).astype(np.int32)
        classes += [index] * count
    return labels, np.array(classes)


def trace(indices: NDArray[np.uint8], grid: Grid) -> Iterator[Traced]:
    """Yield each region's polygon as soon as no later strip can add to it."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    # The pieces of the regions that reach the next strip: WKB, class, area and region.
    held = [np.empty(0, dtype) for dtype in (object, int, float, int)]
    above, count = np.full(grid.box.width, -1), 0
    for box in grid.box.cut(max(1, _STRIP_PIXELS // grid.box.width), grid.box.width):
        labels, classes = _label(strip := np.array(indices[box.top : box.bottom]))
        polygons = np.full(len(classes), None)
        for shape, number in shapes(labels, labels > 0, transform=Affine.translation(0, box.top)):
            polygons[int(number)] = shapely.geometry.shape(shape)
        areas = np.bincount(labels.ravel(), pixel_areas(grid.part(box)).ravel(), len(classes))
        on_edge = np.setdiff1d(labels[[0, -1]], [0])
        numbers = np.full(len(classes), -1)
        numbers[on_edge], count = count + np.arange(len(on_edge)), count + len(on_edge)
        inside = np.flatnonzero(numbers < 0)[1:]
        yield polygons[inside], classes[inside], areas[inside]

        joins = (above >= 0) & (indices[max(box.top - 1, 0)] == strip[0])
        links = np.ones(joins.sum(), bool), (above[joins], numbers[labels[0, joins]])
        count, regions = connected_components(coo_array(links, (count, count)), directed=False)
        new = shapely.to_wkb(polygons[on_edge]), classes[on_edge], areas[on_edge], numbers[on_edge]
        held = [np.concatenate(pair) for pair in zip(held, new, strict=True)]
        held[-1], above = regions[held[-1]], np.append(regions, -1)[numbers[labels[-1]]]
        is_open = np.isin(held[-1], above) & (box.bottom < grid.box.bottom)
        if not is_open.all():
            yield _join_regions(*(column[~is_open] for column in held))
        held = [column[is_open] for column in held]


def _join_regions(
    pieces: NDArray[Any], classes: NDArray[Any], areas: NDArray[Any], regions: NDArray[Any]
) -> Traced:
    _, first, numbers = np.unique(regions, return_index=True, return_inverse=True)
    members = np.split(pieces[numbers.argsort(kind="stable")], np.bincount(numbers).cumsum()[:-1])
    joined = np.array([_join(shapely.from_wkb(of_region)) for of_region in members], object)
    return joined, classes[first], np.bincount(numbers, areas)


def _join(pieces: NDArray[Any]) -> Any:
    """Unite pieces by their outlines alone: their holes, which may be very many, stay holes."""
    if len(pieces) == 1:
        return pieces[0]
    outline = shapely.union_all(shapely.polygons(shapely.get_exterior_ring(pieces))).simplify(0)
    holes = [ring for piece in (outline, *pieces) for ring in shapely.get_rings(piece)[1:]]
    return shapely.polygons(outline.exterior, holes or None)


def write_polygons(
    uri: str, indices: NDArray[np.uint8], grid: Grid, legend: Legend, origin: str = ""
) -> None:
    from datasets_ingest.labels.geopackage import class_style, new_geopackage

    values, names = np.array(legend.values), np.array(legend.names, object)
    style, hectare = class_style("value", legend), 10_000 if has_metres(grid.crs) else np.nan
    with new_geopackage(uri, POLYGONS, "Polygon", grid.crs, style, origin) as append:
        for polygons, classes, areas in trace(indices, grid):
            placed = shapely.transform(polygons, lambda xy: apply(grid.transform, xy))
            columns = values[classes], names[classes], areas / hectare
            append(placed, dict(zip(POLYGON_FIELDS, columns, strict=True)))
