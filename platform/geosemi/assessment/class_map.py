"""A class map, ours or not: its classes, their true areas, and its values at points."""

import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter

from datasets_ingest.errors import GeosemiError
from datasets_ingest.labels.categories import category_names
from datasets_ingest.labels.class_list import read_legend
from datasets_ingest.rasters.gdal import RasterReader, gdal_env, uri_of
from datasets_ingest.rasters.ground import Grid, Points
from datasets_ingest.rasters.pixel_areas import has_metres, pixel_areas
from datasets_ingest.rasters.provenance import tags_of
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.legend import MAX_CLASSES, Legend
from datasets_ingest.storage import uris
from geosemi.inference.outputs.cog import UNCHANGED_TAG, Provenance, class_names
from geosemi.inference.outputs.mosaic import MOSAIC

NO_CLASS = -(2**62)
BUFFER = -(2**40)  # the stratum of unchanged ground beside change
_CHUNK = 1024


class Extent(NamedTuple):
    pixels: int
    hectares: float


class ClassMap:
    def __init__(self, image: RasterReader, legend: Legend | None) -> None:
        self.uri = image.uri
        self.grid = Grid.of(image.dataset)
        self._image = image
        self._legend = legend
        if len(image.indexes) != 1:
            raise GeosemiError(f"{self.uri} has several bands. Give a map with one, of classes.")
        if not self.grid.is_georeferenced:
            raise GeosemiError(
                f"{self.uri} has no georeferencing, and so no area. Georeference it."
            )
        if not has_metres(self.grid.crs):
            raise GeosemiError(
                f"{self.uri} has no CRS, so its areas are unknown. Give it one: gdal_edit -a_srs "
                "EPSG:CODE."
            )
        own = self._own_names()
        self.names = {c.value: c.name for c in legend.classes} if legend else own
        parts = (
            [uri_of(path) for path in image.dataset.files[1:]]
            if image.dataset.driver == "VRT"
            else []
        )
        self.made_from = [Provenance.of(image.dataset.tags())]
        for part, tags in zip(parts, uris.map_requests(_tags_of_part, parts), strict=True):
            self.made_from.append(Provenance.of(tags))
            if own and (other := sorted(class_names(tags).items() - own.items())):
                raise GeosemiError(
                    f"{self.uri} is older than its map {part}, whose {other[0][0]} is "
                    f"{other[0][1]}. Make it again with `geosemi predict --mosaic`."
                )

    def _own_names(self) -> dict[int, str]:
        """Read our tags, or else GDAL's category names."""
        return class_names(self._image.dataset.tags(1)) or category_names(self.uri)

    def name(self, value: int) -> str:
        return self.names.get(value, "beside change" if value == BUFFER else f"class {value}")

    def read(self, box: Box) -> NDArray[np.int64]:
        (stored,), valid = self._image.read(box)
        values = np.where(valid, stored, 0).astype(np.int64)
        if stored.dtype.kind == "f" and (values != stored)[valid].any():
            raise GeosemiError(f"{self.uri} holds fractions. Give a map of classes.")
        values[~valid] = NO_CLASS
        if legend := self._legend:
            changes = legend.merged | dict.fromkeys(legend.ignored, NO_CLASS)
            for value in changes.keys() & set(np.unique(values).tolist() if changes else ()):
                values[values == value] = changes[value]
        return values

    def chunks(self) -> Iterator[tuple[Box, NDArray[np.int64], NDArray[Any], NDArray[Any]]]:
        """Yield each box with its distinct values, each pixel's place among those, and its m²."""
        for box in self.grid.box.cut(_CHUNK, _CHUNK):
            values = self.read(box).ravel()
            distinct = np.unique(values[np.append(True, values[1:] != values[:-1])])
            yield (
                box,
                distinct,
                distinct.searchsorted(values),
                pixel_areas(self.grid.part(box)).ravel(),
            )

    @cached_property
    def _census(self) -> tuple[dict[int, Extent], int]:
        """Measure each value, NO_CLASS too, and take a checksum of the map."""
        pixels, areas, checksum = Counter[int](), dict[int, float](), 0
        for _, distinct, places, square_metres in self.chunks():
            checksum = zlib.crc32(distinct[places].data, checksum)
            counts, sums = np.bincount(places), np.bincount(places, square_metres)
            for value, count, area in zip(
                distinct.tolist(), counts.tolist(), sums.tolist(), strict=True
            ):
                pixels[value] += count
                areas[value] = areas.get(value, 0) + area / 10_000
            if len(pixels) > MAX_CLASSES + 2:
                raise GeosemiError(
                    f"{self.uri} has over {MAX_CLASSES} values. Give a map of classes."
                )
        return {value: Extent(pixels[value], areas[value]) for value in pixels}, checksum

    @property
    def census(self) -> dict[int, Extent]:
        return self._census[0]

    @property
    def unchanged(self) -> list[int]:
        """The values of a change map that are no change. Any other map has none."""
        listed = self._image.dataset.tags().get(UNCHANGED_TAG, "")
        values = {int(value) for value in listed.split(",") if value}
        merged = self._legend.merged if self._legend else {}
        return sorted({merged.get(value, value) for value in values})

    @property
    def checksum(self) -> int:
        return self._census[1]

    @property
    def unobserved_hectares(self) -> float:
        return self._census[0].get(NO_CLASS, Extent(0, 0)).hectares

    def extents(self) -> dict[int, Extent]:
        if not (values := sorted(self._census[0].keys() - {NO_CLASS})):
            raise GeosemiError(f"{self.uri} is all nodata. Give a map with classes.")
        if self._legend:
            self._legend.check_covers(self.uri, values)
        return {value: self._census[0][value] for value in values}

    def values_at(self, crs: Any, points: Points) -> NDArray[np.int64]:
        """Look points up. Those off the map, or on its nodata, get NO_CLASS."""
        values = np.full(len(points), NO_CLASS)
        columns, rows = np.floor(np.nan_to_num(self.grid.to_pixels(crs, points), nan=-1)).T
        for i in np.lexsort((columns, rows)):
            if (box := Box.square(int(rows[i]), int(columns[i]), 1).clip(self.grid.box)).pixels:
                values[i] = self.read(box)[0, 0]
        return values


class BufferedMap(ClassMap):
    """A change map's strata: its classes, and a buffer around change."""

    def __init__(self, of: ClassMap, unchanged: Sequence[int], reach: int) -> None:
        super().__init__(of._image, None)
        self.names, self._of, self._unchanged, self._reach = of.names, of, unchanged, reach

    def read(self, box: Box) -> NDArray[np.int64]:
        values = self._of.read(around := box.grown(self._reach).clip(self.grid.box))
        stays = np.isin(values, self._unchanged)
        is_near = maximum_filter(~stays & (values != NO_CLASS), 2 * self._reach + 1)
        return np.where(stays & is_near, BUFFER, values)[box.within(around)]


def _tags_of_part(uri: str) -> dict[str, str]:
    return tags_of(uri.removesuffix(".warped.vrt"))


@contextmanager
def open_map(location: uris.Location, classes: str | None) -> Iterator[ClassMap]:
    uri = uris.resolve(location)
    if not (file := uris.find_file(uri) or uris.find_file(uri, MOSAIC)):
        raise GeosemiError(
            f"{uri} does not exist, or is a folder. Give one map; `geosemi predict --mosaic` joins "
            "several."
        )
    with gdal_env(), (image := RasterReader(file.uri)).dataset:
        yield ClassMap(image, read_legend(classes) if classes else None)
