"""A class map, ours or not: its classes, their true areas, and its values at points."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.errors import GeosemiError, warn
from datasets_ingest.labels.class_list import read_legend
from datasets_ingest.rasters.gdal import RasterReader, gdal_env
from datasets_ingest.rasters.ground import Grid, Points, is_on_globe
from datasets_ingest.rasters.pixel_areas import pixel_areas
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.legend import MAX_CLASSES, Legend
from datasets_ingest.storage import uris
from geosemi.inference.outputs.mosaic import MOSAIC

NO_CLASS = -(2**62)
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
        if not is_on_globe(self.grid.crs):
            warn(f"{self.uri} has no CRS, so its units are taken to be metres.")
        self.names = {c.value: c.name for c in legend.classes} if legend else self._own_names()

    def _own_names(self) -> dict[int, str]:
        """Read our tags, or else GDAL's category names."""
        tags, names = self._image.dataset.tags(1).items(), dict[int, str]()
        sidecar = self.uri if self.uri.lower().endswith(".vrt") else f"{self.uri}.aux.xml"
        with suppress(ElementTree.ParseError):
            if uris.find_file(sidecar):
                categories = ElementTree.fromstring(uris.read_bytes(sidecar)).iter("Category")
                names = {value: c.text for value, c in enumerate(categories) if c.text}
        ours = {int(k[6:]): name for k, name in tags if k[:6] == "CLASS_" and k[6:].isdecimal()}
        return ours or names

    def name(self, value: int) -> str:
        return self.names.get(value, f"class {value}")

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

    def extents(self) -> dict[int, Extent]:
        pixels, areas = Counter[int](), dict[int, float]()
        for _, distinct, places, square_metres in self.chunks():
            counts, sums = np.bincount(places), np.bincount(places, square_metres)
            for value, count, area in zip(
                distinct.tolist(), counts.tolist(), sums.tolist(), strict=True
            ):
                pixels[value] += count
                areas[value] = areas.get(value, 0) + area / 10_000
            if len(pixels) > MAX_CLASSES + 1:
                raise GeosemiError(
                    f"{self.uri} has over {MAX_CLASSES} values. Give a map of classes."
                )
        if not (values := sorted(pixels.keys() - {NO_CLASS})):
            raise GeosemiError(f"{self.uri} is all nodata. Give a map with classes.")
        if self._legend:
            self._legend.check_covers(self.uri, values)
        return {value: Extent(pixels[value], areas[value]) for value in values}

    def values_at(self, crs: Any, points: Points) -> NDArray[np.int64]:
        """Look points up. Those off the map, or on its nodata, get NO_CLASS."""
        values = np.full(len(points), NO_CLASS)
        columns, rows = np.floor(np.nan_to_num(self.grid.to_pixels(crs, points), nan=-1)).T
        for i in np.lexsort((columns, rows)):
            if (box := Box.square(int(rows[i]), int(columns[i]), 1).clip(self.grid.box)).pixels:
                values[i] = self.read(box)[0, 0]
        return values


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
