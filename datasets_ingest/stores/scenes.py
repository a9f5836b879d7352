"""An ingested store, and reading boxes of pixels and targets from it."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.errors import GeosemiError, notify
from datasets_ingest.rasters.gdal import RasterReader, open_dataset, reading
from datasets_ingest.schema.file_names import STORE_MARKER
from datasets_ingest.schema.geometry import Box, unpack
from datasets_ingest.schema.legend import NODATA, UNLABELLED, Legend, index_table, to_indices
from datasets_ingest.schema.manifest import MANIFEST, Area, Manifest, Tile
from datasets_ingest.storage import uris
from datasets_ingest.storage.locks import folder_lock

# Ours to replace, given the marker: each name has a hash, or is that of an unfinished write.
_OWN_FILE = re.compile(
    r"(images|masks|tiles|shards)/(.*\.)?[0-9a-f]{8,32}\.((features\.)?tif|json|parquet|partial)"
)
_OPEN_FILES = 256  # closing a file also drops its decoded blocks from GDAL's cache


class TileFiles(NamedTuple):
    image: str
    mask: str | None
    features: tuple[str, str] | None = None  # their file, and those whose labels count
    bands: tuple[int, ...] | None = None

    @classmethod
    def of(cls, store: str, tile: Tile) -> "TileFiles":
        image = uris.join(store, tile.file) if tile.file else tile.source
        return cls(image, uris.join(store, tile.labels.file) if tile.labels else None)

    @property
    def uris(self) -> list[str]:
        return [uri for uri in (self.image, self.mask, self.features and self.features[0]) if uri]

    def at(self, paths: Mapping[str, str]) -> "TileFiles":
        """Return the same files under other paths."""
        features = self.features and (paths[self.features[0]], self.features[1])
        return TileFiles(paths[self.image], self.mask and paths[self.mask], features, self.bands)


@dataclass(frozen=True)
class Store:
    uri: str
    manifest: Manifest
    bands: tuple[int, ...] | None = None  # the positions of those in use, unless all

    def files(self, part: int | Area) -> TileFiles:
        """Name the files of a tile, or of an area, which may have only some of the labels."""
        tile = part if isinstance(part, int) else part.tile
        files = TileFiles.of(self.uri, self.manifest.tiles[tile])._replace(bands=self.bands)
        if isinstance(part, Area) and part.features is not None:
            file = uris.join(self.uri, self.manifest.features[tile].file)
            return files._replace(features=(file, part.features))
        return files

    def with_bands(self, positions: Sequence[int]) -> "Store":
        """Return a view of some bands of a whole store."""
        bands = self.manifest.bands.select(positions)
        if bands == self.manifest.bands:
            return self
        return Store(self.uri, self.manifest.model_copy(update={"bands": bands}), tuple(positions))


def check_store_folder(uri: str, source: str) -> dict[str, uris.Entry]:
    """List a folder's files, and raise unless an ingest of `source` may write there."""
    uris.check_writable(uri)
    present = uris.list_files(uri)
    if uris.find_file(uri) or (STORE_MARKER not in present and any(f[0] != "." for f in present)):
        raise GeosemiError(f"{uri} holds other files than a store. Choose an empty folder.")
    if MANIFEST in present and (other := stated_source(present[MANIFEST].uri)) not in (
        None,
        source,
    ):
        raise GeosemiError(f"{uri} is the store of {other}. Choose an empty folder for {source}.")
    return present


def stated_source(manifest: str) -> str | None:
    """Read a manifest's source from its first lines, whatever its kind and size."""
    match = re.search(rb'"source":\s*("(?:[^"\\]|\\.)*")', uris.read_bytes(manifest, 1 << 14))
    return str(json.loads(match[1])) if match else None


def remove_leftovers(uri: str, wanted: set[str]) -> None:
    for path, entry in uris.list_files(uri).items():
        if _OWN_FILE.fullmatch(path) and path not in wanted:
            uris.remove(entry.uri)


def open_store(uri: str) -> Store:
    store = Store(uri, Manifest.read(uris.join(uri, MANIFEST)))
    fix = f"Ingest {store.manifest.source} again."
    if missing := uris.missing_files(uri, store_files(store.manifest)):
        raise GeosemiError(f"{uris.join(uri, missing[0])} is missing from the store. {fix}")

    def check(tile: Tile) -> None:
        stamp = tile.source_stamp.partition("+")[0]  # without the sidecars
        if not tile.file and uris.find_file(tile.source) != (tile.source, stamp):
            raise GeosemiError(
                f"{tile.source} has moved or changed, and the store {uri} uses it in place. {fix}"
            )

    uris.map_requests(check, store.manifest.tiles)
    return store


def own_files(tile: Tile) -> list[str]:
    return [file for file in (tile.file, tile.labels and tile.labels.file) if file]


def store_files(manifest: Manifest) -> list[str]:
    of_tiles = [file for tile in manifest.tiles for file in own_files(tile)]
    return of_tiles + [features.file for features in manifest.features.values()]


@contextmanager
def writing_store(uri: str) -> Iterator[bool]:
    """Wait for any other ingest into this folder, and yield whether there was one."""
    with folder_lock(uri, lambda: notify(f"Waiting for another ingest into {uri}.")) as waited:
        yield waited


class WindowReader:
    """Reads boxes of tiles, keeping recent files open. One thread uses it, inside `gdal_env`."""

    def __init__(self, legend: Legend | Mapping[int, int], open_files: int = _OPEN_FILES) -> None:
        """A mapping gives the class index of each mask value."""
        self._index_table = index_table(legend.indices() if isinstance(legend, Legend) else legend)
        # rasterio closes a file with its last reference.
        self._opened = lru_cache(open_files)(lambda uri, opener: opener(uri))

    def _band(self, uri: str, box: Box) -> NDArray[Any]:
        with reading(uri):
            return np.asarray(self._opened(uri, open_dataset).read(1, window=box.window))

    def in_features(self, file: str, numbers: str, box: Box) -> NDArray[np.bool_]:
        return np.isin(self._band(file, box), unpack(numbers, 1))

    def labels(self, files: TileFiles, box: Box) -> NDArray[np.uint8]:
        """Read class indices (H, W), or UNLABELLED."""
        assert files.mask
        labels = to_indices(self._band(files.mask, box), self._index_table)
        if files.features and (labels != UNLABELLED).any():
            labels[~self.in_features(*files.features, box)] = UNLABELLED
        return labels

    def read(self, files: TileFiles, box: Box) -> tuple[NDArray[Any], NDArray[np.uint8]]:
        """Read pixels (C, H, W) as stored, and targets (H, W): an index, UNLABELLED or NODATA."""
        pixels, valid = self._opened(files.image, RasterReader).read(box)
        labels = self.labels(files, box) if files.mask else np.uint8(UNLABELLED)
        pixels = pixels[list(files.bands)] if files.bands else pixels
        return pixels, np.where(valid, labels, np.uint8(NODATA))
