"""Reading a vector file. Importing pyogrio loads a second GDAL, so import this late."""

import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError

from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage import uris

_STYLES = "layer_styles"  # QGIS's own table in a GeoPackage


class VectorFile:
    def __init__(self, uri: str, path: str) -> None:
        self.uri, self._path = uri, path
        with self._explained():
            listed = [(n, kind) for n, kind in pyogrio.list_layers(path) if kind and n != _STYLES]
            self.layers = {name: pyogrio.read_info(path, layer=name) for name, _ in listed}

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings():  # open rings and measures, which do no harm here
                warnings.simplefilter("ignore")
                yield
        except (DataSourceError, DataLayerError, UnicodeDecodeError) as error:
            cause = str(error).replace(self._path, uris.name(self.uri)).partition(";")[0]
            raise GeosemiError(
                f"{self.uri} cannot be read as vector labels ({cause.rstrip('.')}). Copy it again, "
                "with all its side files, or remove it."
            ) from error

    def read(self, layer: str, field: str | None, **options: Any) -> tuple[Any, list[Any]]:
        """Read the features' geometries as WKB, and their values of `field`."""
        with self._explained():
            _, ids, shapes, columns = pyogrio.raw.read(
                self._path, layer=layer, columns=[field] * bool(field), return_fids=True, **options
            )
        order = ids.argsort()  # a spatial index has an order of its own
        values = columns[0][order].tolist() if len(columns) else [None] * len(ids)
        return shapes if shapes is None else shapes[order], values


@contextmanager
def open_vectors(files: Sequence[uris.Entry]) -> Iterator[VectorFile]:
    """Open the first file, with its side files. Those in a bucket or a zip are fetched."""
    uri = files[0].uri
    with tempfile.TemporaryDirectory(prefix="geosemi-") as folder:
        paths = [Path(folder, f"labels{Path(file.uri).suffix.lower()}") for file in files]
        for file, path in zip(files, paths, strict=True):
            if uris.is_remote(uri) or uris.split_archive(uri)[1]:
                uris.copy(file.uri, str(path))
            else:  # pyogrio takes some characters of a name for the parts of a URL
                path.symlink_to(file.uri)
        yield VectorFile(uri, str(paths[0]))
