"""Reading a vector file. Importing pyogrio loads a second GDAL, so import this late."""

import codecs
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyogrio
import shapely
from pyogrio import errors

from datasets_ingest.errors import GeosemiError
from datasets_ingest.labels.point_tables import read_point_table
from datasets_ingest.labels.vectors import TABLE, Files
from datasets_ingest.rasters.ground import LONGITUDE_LATITUDE
from datasets_ingest.storage import uris

_STYLES = "layer_styles"  # QGIS's own table in a GeoPackage
_ERRORS = (errors.DataLayerError, errors.DataSourceError, shapely.errors.ShapelyError, ValueError)

Bounds = tuple[float, float, float, float]


class Layer(NamedTuple):
    fields: list[str]
    features: int
    crs: str | None
    bounds: Bounds | None


class Rows(NamedTuple):
    """Features, in the order of their file."""

    ids: list[int]
    shapes: list[Any]
    cells: list[Any]  # of the field that was asked for


class VectorFile:
    def __init__(self, uri: str, path: str) -> None:
        self.uri, self._path = uri, path
        with self._explained():
            listed = [n for n, kind in pyogrio.list_layers(path) if kind and n != _STYLES]
            self.layers = {name: self._describe(name) for name in listed}

    def _describe(self, name: str) -> Layer:
        info = pyogrio.read_info(
            self._path, layer=name, force_feature_count=True, force_total_bounds=True
        )
        return Layer(list(info["fields"]), info["features"], info["crs"], info["total_bounds"])

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings():  # open rings and measures, which do no harm here
                warnings.simplefilter("ignore")
                yield
        except _ERRORS as error:
            cause = str(error).replace(self._path, uris.name(self.uri)).partition(";")[0]
            raise GeosemiError(
                f"{self.uri} cannot be read as vector labels ({cause.rstrip('.')}). Copy it again, "
                "with all its side files, or remove it."
            ) from error

    def cells(self, layer: str, field: str) -> list[Any]:
        with self._explained():
            read = pyogrio.raw.read(self._path, layer=layer, columns=[field], read_geometry=False)
        return list(read[3][0].tolist())

    def read(
        self, layer: str, field: str | None, bbox: Bounds | None = None, most: int | None = None
    ) -> Rows:
        with self._explained():
            _, ids, blobs, columns = pyogrio.raw.read(
                self._path,
                layer=layer,
                columns=[field] * bool(field),
                return_fids=True,
                bbox=bbox,
                max_features=most,
                force_2d=True,
            )
            order = ids.argsort()  # a spatial index has an order of its own
            shapes = shapely.from_wkb(blobs[order], on_invalid="fix")
        cells = columns[0][order].tolist() if len(columns) else [None] * len(ids)
        return Rows(ids[order].tolist(), list(shapes), cells)


class TableFile(VectorFile):
    def __init__(self, file: uris.Entry) -> None:
        self.uri, self._table = file.uri, read_point_table(file)
        shapes, columns, in_degrees = self._table
        bounds = tuple(shapely.total_bounds(shapes)) if shapes else None
        crs = LONGITUDE_LATITUDE if in_degrees else None
        self.layers = {"table": Layer(list(columns), len(shapes), crs, bounds)}

    def cells(self, layer: str, field: str) -> list[Any]:
        return self._table.columns[field]

    def read(
        self, layer: str, field: str | None, bbox: Bounds | None = None, most: int | None = None
    ) -> Rows:
        shapes = self._table.shapes[:most]
        inside = shapely.intersects(shapes, shapely.box(*bbox)) if bbox else [True] * len(shapes)
        ids = np.flatnonzero(inside).tolist()
        cells = [self._table.columns[field][i] if field else None for i in ids]
        return Rows(ids, [shapes[i] for i in ids], cells)


@contextmanager
def open_vectors(files: Files) -> Iterator[VectorFile]:
    """Open the first file, with its side files. Those in a bucket or a zip are fetched."""
    uri = files[0].uri
    if TABLE.search(uri):
        yield TableFile(files[0])
        return
    with tempfile.TemporaryDirectory(prefix="geosemi-") as folder:
        paths = [Path(folder, f"labels{Path(file.uri).suffix.lower()}") for file in files]
        if uri.lower().endswith(".gdb"):  # a folder of files
            paths[0].mkdir()
            paths[1:] = [paths[0] / uris.name(file.uri) for file in files[1:]]
        for file, path in (pair for pair in zip(files, paths, strict=True) if not pair[1].is_dir()):
            if uris.is_remote(uri) or uris.split_archive(uri)[1]:
                uris.copy(file.uri, str(path))
            else:  # pyogrio takes some characters of a name for the parts of a URL
                path.symlink_to(file.uri)
        _state_utf_8(Path(folder, "labels.dbf"))
        yield VectorFile(uri, str(paths[0]))


def _state_utf_8(table: Path) -> None:
    """Without its .cpg, GDAL takes a shapefile for Latin-1. That is hardly ever valid UTF-8."""
    if table.exists() and not (stated := table.with_suffix(".cpg")).exists():
        with table.open("rb") as file, suppress(UnicodeDecodeError):
            file.seek(int.from_bytes(file.read(10)[8:], "little"))  # the header's length
            for _ in codecs.iterdecode(iter(partial(file.read, 1 << 20), b""), "utf-8"):
                pass
            stated.write_text("UTF-8")
