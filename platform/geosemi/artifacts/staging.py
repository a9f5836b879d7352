"""Takes a notebook's xarray objects and GeoDataFrames as files, and gives maps back."""

import hashlib
import os
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import rasterio

from datasets_ingest.errors import GeosemiError
from datasets_ingest.rasters.gdal import gdal_env, open_dataset
from datasets_ingest.rasters.geotiff import COMPRESSION, colour_profile
from datasets_ingest.storage import uris
from geosemi.artifacts import paths
from geosemi.inference.arrays import as_map, is_xarray, named_planes
from geosemi.inference.outputs.cog import class_names

_ROWS = 256


def as_file(value: Any, out: Any = None, scratch: str | None = None) -> Any:
    """Write an object beside the stores, named by its content. Anything else stays as it is.

    `scratch` takes their place, unless they are in a bucket for other nodes to read.
    """
    if not is_xarray(value) and not (hasattr(value, "to_file") and hasattr(value, "crs")):
        return value
    root = paths.stores_root(uris.resolve(out) if out else paths.runs_root())
    root = root if uris.is_remote(root) or not scratch else scratch
    if is_xarray(value):
        return _staged("array.tif", lambda path: _write_raster(value, path), root)
    return _staged("features.gpkg", lambda path: _write_features(value, path), root)


def as_files(settings: Mapping[str, Any], out: Any = None) -> dict[str, Any]:
    def staged(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: as_file(each, out) for key, each in value.items()}
        return [as_file(v, out) for v in value] if isinstance(value, list) else as_file(value, out)

    return {key: staged(value) for key, value in settings.items()}


def _staged(name: str, write: Callable[[Path], bytes], root: str) -> str:
    with tempfile.TemporaryDirectory(prefix="geosemi-") as folder, uris.storage_errors(folder):
        key = hashlib.sha256(write(path := Path(folder, name))).hexdigest()[:16]
        # Letters alone, or the folder might be read as a date.
        key = key.translate(str.maketrans("0123456789", "ghijklmnop"))
        if not uris.find_file(uri := uris.join(root, "objects", key, name)):
            uris.copy(os.fspath(path), uri)
    return uri


def _write_raster(value: Any, path: Path) -> bytes:
    import rioxarray  # noqa: F401  # it adds `.rio`

    array, names = named_planes(value)
    y, x = array.dims[-2:]
    placed = array.rio.set_spatial_dims(x, y)
    has_place = x in array.coords and y in array.coords
    crs = placed.rio.crs or array.attrs.get("crs") or ("EPSG:4326" if x.startswith("lon") else None)
    profile = {
        "count": len(names),
        "dtype": np.uint8 if array.dtype == bool else array.dtype,
        "crs": crs if has_place else None,
        "transform": placed.rio.transform(recalc=True) if has_place else None,
        "nodata": array.attrs.get("_FillValue", array.attrs.get("nodata")),
    }
    height, width = array.shape[-2:]
    meanings = array.attrs.get("flag_meanings", "").split()
    classes = [*zip(array.attrs.get("flag_values", ()), meanings, strict=False)]
    content = hashlib.sha256(repr((names, classes, profile, array.shape)).encode())
    options = {"tiled": True, "bigtiff": "IF_SAFER", **COMPRESSION, **colour_profile(names)}
    with rasterio.open(path, "w", "GTiff", width, height, **profile, **options) as file:
        file.descriptions = names
        file.update_tags(1, **{f"CLASS_{number}": name for number, name in classes})
        for top in range(0, height, _ROWS):
            rows = np.ascontiguousarray(array[..., top : top + _ROWS, :], profile["dtype"])
            rows = rows.reshape(len(names), -1, width)
            file.write(rows, window=((top, top + rows.shape[1]), (0, width)))
            content.update(rows.data)
    return content.digest()


def _write_features(frame: Any, path: Path) -> bytes:
    if not len(frame):
        raise GeosemiError("The GeoDataFrame is empty. Give one with features.")
    frame.to_file(path)
    return f"{frame.crs} {frame.to_wkb(hex=True).to_csv()}".encode()


def read_like(uri: str, like: Any) -> Any:
    """Read a map as a DataArray: with the coordinates of `like`, unless it has another grid."""
    import rioxarray

    with gdal_env(), open_dataset(uri) as dataset:
        values, names, nodata = dataset.read(1), class_names(dataset.tags(1)), dataset.nodata
        if values.shape != named_planes(like)[0].shape[-2:]:
            like = rioxarray.open_rasterio(dataset)
        return as_map(values, like, names, int(nodata))
