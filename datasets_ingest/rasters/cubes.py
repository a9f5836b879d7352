"""Reads a NetCDF or Zarr cube through xarray, as a stack with dated band names."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import groupby
from typing import Any

import numpy as np
from affine import Affine
from numpy.typing import NDArray

from datasets_ingest.errors import GeosemiError
from datasets_ingest.rasters.gdal import RasterReader, extent
from datasets_ingest.rasters.ground import LONGITUDE_LATITUDE, as_crs
from datasets_ingest.rasters.validity import missing_values
from datasets_ingest.rasters.warp import blank
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.sensors import BY_TAGS
from datasets_ingest.storage import uris

AXES = (("y", "lat", "latitude", "northing"), ("x", "lon", "longitude", "easting"))
_CLASSIC = b"CDF"


@contextmanager
def _explained(uri: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, LookupError, RuntimeError) as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        raise GeosemiError(
            f"{uri} cannot be read as a data cube ({cause}). Copy it again, or remove it."
        ) from error


def _open(uri: str, files: ExitStack, scaled: bool) -> Any:
    import rioxarray  # noqa: F401  # it adds `.rio`
    import xarray

    how: dict[str, Any] = {"decode_coords": "all", "mask_and_scale": scaled, "cache": False}
    if uri.lower().endswith(".zarr"):
        return xarray.open_dataset(uri, engine="zarr", consolidated=False, **how)
    engine = "scipy" if uris.read_bytes(uri, len(_CLASSIC)) == _CLASSIC else "h5netcdf"
    is_plain = not (uris.is_remote(uri) or uris.split_archive(uri)[1])
    source = uri if is_plain else files.enter_context(uris.open_file(uri))
    return xarray.open_dataset(source, engine=engine, **how)


class CubeReader(RasterReader):
    alpha, orientation, has_mask_band = None, None, True

    def __init__(self, uri: str, files: ExitStack, scaled: bool) -> None:
        self.uri, self.dtype = uri, np.dtype(np.float32)
        with _explained(uri):
            cube = files.enter_context(_open(uri, files, scaled))
            axes = [next((d for d in cube.dims if d.lower() in known), None) for known in AXES]
            arrays = [
                array.transpose(..., *axes)
                for array in cube.data_vars.values()
                if {*axes} <= {*array.dims} and array.dtype.kind in "biuf"
            ]
            if not arrays:
                raise GeosemiError(
                    f"{uri} has no variable with the dimensions x and y, or lon and lat. Rename "
                    "its dimensions."
                )
            self._arrays = [_north_up(array, axes[0]) for array in arrays]
            self.dataset = self.native = self._grid(*axes)
        self._bands = [
            (number, place)
            for number, array in enumerate(self._arrays)
            for place in np.ndindex(array.shape[:-2])
        ]
        self._names = tuple(_name(self._arrays[number], place) for number, place in self._bands)
        self.box, self.indexes = extent(self.dataset), list(range(1, len(self._bands) + 1))
        is_scaled = any({"scale_factor", "add_offset"} & {*array.encoding} for array in arrays)
        self.radiometry = BY_TAGS * (scaled and is_scaled)

    def _grid(self, y: Any, x: Any) -> Any:
        first = self._arrays[0].rio.set_spatial_dims(x, y)
        if x not in first.coords or y not in first.coords:
            return blank(None, Affine.identity(), *first.shape[-2:])
        for axis in (x, y):
            steps = np.diff(first[axis].values.astype(float))
            if len(steps) and np.ptp(steps) > 0.05 * abs(steps.mean()):
                raise GeosemiError(f"{self.uri} has uneven steps in {axis}. Resample it to a grid.")
        crs = first.rio.crs or (LONGITUDE_LATITUDE if x.lower().startswith("lon") else None)
        return blank(as_crs(crs), first.rio.transform(recalc=True), *first.shape[-2:])

    @property
    def band_names(self) -> tuple[str, ...]:
        return self._names

    def check_ending(self) -> None:
        self.read_gaps(Box.square(self.box.height - 1, self.box.width - 1, 1), [-1])

    def read_gaps(
        self, box: Box, bands: Sequence[int], one_by_one: bool = False
    ) -> NDArray[np.float32]:
        planes = []
        for number, group in groupby(bands, lambda band: self._bands[band][0]):
            array, places = self._arrays[number], np.array([self._bands[b][1] for b in group], int)
            spans = [slice(axis.min(), axis.max() + 1) for axis in places.T]
            with _explained(self.uri):
                block = array.variable[(*spans, *box.within(self.box))].values
            block = block[*(places - places.min(axis=0)).T].reshape(-1, box.height, box.width)
            nodata = [array.attrs.get("_FillValue", array.attrs.get("nodata"))] * len(block)
            planes.append(np.where(missing_values(block, nodata, True), np.nan, block))
        return np.concatenate(planes, dtype=np.float32)

    def read(self, box: Box) -> tuple[NDArray[Any], NDArray[np.bool_]]:
        values = self.read_gaps(box, range(len(self._bands)))
        return np.nan_to_num(values), np.asarray(~np.isnan(values).any(axis=0))


def _north_up(array: Any, y: Any) -> Any:
    is_upwards = y in array.coords and array[y].values[0] < array[y].values[-1]
    return array.isel({y: slice(None, None, -1)}) if is_upwards else array


def _name(array: Any, place: tuple[int, ...]) -> str:
    """Name a plane by its variable, or by its place along a dimension of bands, and its time."""
    name, time = str(array.name), ""
    for axis, position in zip(array.dims, place, strict=False):
        value = array[axis].values[position]
        if isinstance(value, np.datetime64):
            time = str(np.datetime_as_string(value, "s"))
        elif hasattr(value, "isoformat"):  # another calendar's
            time = value.isoformat()
        elif axis.lower() in ("t", "time"):
            time = f"period {position + 1}"
        else:
            name = str(value) if isinstance(value, str) else f"band {position + 1}"
    return f"{name} {time}".strip()
