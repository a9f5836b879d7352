"""Reads narrow parts of a wide, striped file in time that follows their size."""

import tempfile
from collections.abc import Callable
from contextlib import ExitStack

import rasterio.shutil

from datasets_ingest.rasters.gdal import BLOCK, RasterReader, reading
from datasets_ingest.schema.geometry import Box
from datasets_ingest.storage import uris

_LEAST_WIDTH = 4 * BLOCK
_TILED = {"tiled": True, "compress": "zstd", "zstd_level": 1, "bigtiff": "yes"}


class Retiled:
    """Any read decodes whole strips. Once that has cost twice the file, a tiled copy takes over."""

    def __init__(
        self, reader: RasterReader, opened: Callable[[str], RasterReader], files: ExitStack
    ) -> None:
        self._reader, self._opened, self._files = reader, opened, files
        own = reader.native
        self._is_striped = own.driver == "GTiff" and own.block_shapes[0][1] == own.width
        self._wasted = 0  # pixels

    def for_reading(self, box: Box) -> RasterReader:
        whole = self._reader.box
        if self._is_striped and whole.width > _LEAST_WIDTH:
            self._wasted += box.height * max(0, whole.width - box.width)
        if self._is_striped and self._wasted > 2 * whole.pixels:
            with uris.storage_errors(tempfile.gettempdir()), reading(self._reader.uri):
                folder = self._files.enter_context(tempfile.TemporaryDirectory(prefix="geosemi-"))
                rasterio.shutil.copy(self._reader.native, copy := f"{folder}/a.tif", **_TILED)
            self._reader, self._is_striped = self._opened(copy), False
        return self._reader
