"""An existing map that a model learns from, read in the classes and on the grid of a store."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.errors import GeosemiError
from datasets_ingest.labels.class_list import read_merges
from datasets_ingest.labels.masks import open_mask
from datasets_ingest.layouts.given_labels import find_label_files
from datasets_ingest.rasters.gdal import RasterReader, gdal_env, open_dataset
from datasets_ingest.rasters.ground import Grid, overlapping
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.legend import NO_VALUE, Legend, index_table, to_indices
from datasets_ingest.schema.manifest import Manifest, digest
from datasets_ingest.storage import uris


class WeakWindow(NamedTuple):
    labels: NDArray[np.uint8]  # a class index, or UNLABELLED
    cell: float  # the side of the map's pixels, in those of the image
    values: Counter[int]  # the map's own


class WeakMap(NamedTuple):
    location: str
    files: Sequence[uris.Entry]
    of_tiles: Mapping[int, Sequence[str]]  # the files that cover each
    legend: Legend
    merges: Mapping[int, int | None]  # from its values to the legend's
    class_list: str | None

    @classmethod
    def open(cls, location: str, class_list: str | None, manifest: Manifest) -> Self:
        if not (files := find_label_files(location, may_be_empty=True).rasters):
            raise GeosemiError(
                f"{location} does not exist, or holds no raster. Give --weak-labels a map as "
                "a GeoTIFF; gdal_rasterize makes one of polygons."
            )
        tiles, legend, of_tiles = manifest.tiles, manifest.legend, dict[int, list[str]]()
        with gdal_env():
            grids = uris.map_reads(location, _grid, files)
        pairs = overlapping([*map(Grid.of, tiles)], grids)
        for tile, file in [(0, 0)] if len(tiles) == len(files) == 1 else pairs:
            of_tiles.setdefault(tile, []).append(files[file].uri)
        if not of_tiles:
            raise GeosemiError(
                f"{location} overlaps none of the images, such as {tiles[0].source}. Check that "
                "both are georeferenced, in the right CRS."
            )
        own = {value: value for value in legend.known_values}
        merges = read_merges(class_list, legend) if class_list else own
        return cls(location, files, of_tiles, legend, merges, class_list)

    @property
    def stamp(self) -> str:
        return digest([file.stamp for file in self.files], sorted(self.merges.items()))

    def read(self, tile: int, image: str, boxes: Sequence[Box]) -> list[WeakWindow]:
        """Read some boxes of a tile, whose pixels are in `image`."""
        indices = self.legend.indices()
        table = index_table({v: indices[to] for v, to in self.merges.items() if to in indices})
        with gdal_env(), ExitStack() as files:
            reader = RasterReader(image)
            masks = [files.enter_context(open_mask(u, reader)) for u in self.of_tiles.get(tile, ())]
            cell, windows = max((mask.density**-0.5 for mask in masks), default=1), []
            for box in boxes:
                values = np.full((box.height, box.width), NO_VALUE, np.int32)
                for mask in masks:
                    read = mask.read(box)
                    values = np.where((read == NO_VALUE) | (read == mask.nodata), values, read)
                found, counts = np.unique(values[values != NO_VALUE], return_counts=True)
                counted = Counter(dict(zip(found.tolist(), counts.tolist(), strict=True)))
                windows.append(WeakWindow(to_indices(values, table), cell, counted))
        return windows

    def check_values(self, values: Counter[int]) -> list[str]:
        """Raise unless the legend explains the map. Warn of a few classes that the labels lack."""
        if all(v in self.merges and self.merges[v] not in self.legend.indices() for v in values):
            raise GeosemiError(
                f"{self.location} has no class on the imagery that is trained on, only nodata "
                "or ignored values. Give --weak-labels a map of that ground."
            )
        if not (unknown := sorted(values.keys() - self.merges.keys())):
            return []
        share = sum(values[value] for value in unknown) / values.total()
        cause = f"{share:.1%} of {self.location} has the values {unknown[:12]}"
        if self.class_list:
            raise GeosemiError(f"{cause}, which {self.class_list} lacks. Add a row for each.")
        cause += f", and your classes are {self.legend.values[:12]}."
        fix = "Give --weak-classes a CSV file with the columns value and name."
        if share > 0.5:
            raise GeosemiError(f"{cause} {fix}")
        return [f"{cause} That part is left out. {fix}"]


def _grid(file: uris.Entry) -> Grid:
    with open_dataset(file.uri) as dataset:
        return Grid.of(dataset)
