"""Takes the arrays that users hand to a model: NumPy's, or xarray's with their band names."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.errors import GeosemiError
from datasets_ingest.rasters.cubes import AXES

_BAND_DIMENSIONS = ("band", "bands", "variable", "channel")


def is_xarray(value: Any) -> bool:
    return hasattr(value, "dims") and hasattr(value, "coords")


def _with_bands(pixels: Any) -> tuple[Any, list[str]]:
    """Arrange an xarray object as (..., bands, y, x), and name its bands."""
    if hasattr(pixels, "data_vars"):  # a Dataset, with a variable for each band
        planes = [each for each in pixels.data_vars.values() if each.ndim >= 2]
        if not planes:
            raise GeosemiError(
                "The Dataset has no image. Give variables with the dimensions y and x."
            )
        if len(planes) == 1 and {*_BAND_DIMENSIONS} & {*planes[0].dims}:
            return _with_bands(planes[0])
        tags = {k: v for k, v in planes[0].attrs.items() if k in ("_FillValue", "nodata")}
        pixels = pixels[[each.name for each in planes]].to_dataarray().assign_attrs(tags)
    ground = [next((d for d in pixels.dims if str(d).lower() in known), None) for known in AXES]
    band = next((d for d in _BAND_DIMENSIONS if d in pixels.dims), None)
    ground = ground if all(ground) else [d for d in pixels.dims if d != band][-2:]
    others = [d for d in pixels.dims if d not in (*ground, "time")]
    if not (band := band or next(reversed(others), None)):
        name = pixels.attrs.get("long_name", pixels.name) or 1
        pixels = pixels.drop_vars("band", errors="ignore").expand_dims({(band := "band"): [name]})
    pixels = pixels.transpose(..., band, *ground)
    # rioxarray numbers the bands, and keeps their names in an attribute.
    numbers, listed = pixels[band].values.tolist(), pixels.attrs.get("long_name")
    listed = [listed] if isinstance(listed, str) else listed
    is_listed = isinstance(listed, tuple | list) and {*numbers} <= {*range(1, len(listed) + 1)}
    names = [listed[number - 1] for number in numbers] if is_listed else numbers
    return pixels, names if all(isinstance(n, str) for n in names) else _numbered(len(names))


def _numbered(count: int) -> list[str]:
    return [f"band {number + 1}" for number in range(count)]


def named_planes(value: Any) -> tuple[Any, list[str]]:
    """Arrange one image as (bands, y, x) or (time, bands, y, x). A band's name has its date."""
    pixels, names = _with_bands(value)
    pixels = pixels.squeeze([d for d in pixels.dims[:-3] if pixels.sizes[d] == 1], drop=True)
    if (
        pixels.dims[:-3] not in ((), ("time",))
        or pixels.ndim < 3
        or pixels.dtype.kind not in "biuf"
    ):
        raise GeosemiError(
            f"The array has the dimensions {', '.join(map(str, pixels.dims))} of {pixels.dtype}. "
            "Give numbers along y and x, and perhaps band and time."
        )
    if pixels.ndim == 3:
        return pixels, names
    times = pixels["time"].values
    periods = [f"period {number + 1}" for number in range(len(times))]
    steps = np.datetime_as_string(times, "D") if times.dtype.kind == "M" else periods
    return pixels, [f"{name} {step}" for step, name in product(steps, names)]


def as_array(pixels: Any, layout: str) -> tuple[NDArray[Any], list[str]]:
    """Return an array (..., bands, H, W), and the bands' names. `layout` is for messages."""
    names: list[str] = []
    if is_xarray(pixels):
        has_time = "time" in pixels.dims
        pixels, names = (named_planes if has_time else _with_bands)(pixels)
        nodata = pixels.attrs.get("_FillValue", pixels.attrs.get("nodata"))
        pixels = pixels.values.reshape(-1, *pixels.shape[-2:]) if has_time else pixels.values
        pixels = pixels if nodata is None else np.ma.masked_equal(pixels, nodata)
    if not isinstance(pixels, np.ndarray) or pixels.dtype.kind not in "iuf" or pixels.ndim < 3:
        found = f"{type(pixels).__name__} of shape {getattr(pixels, 'shape', 'none')}"
        raise GeosemiError(f"The array is a {found}. Give numbers of the shape {layout}.")
    return pixels, names or _numbered(pixels.shape[-3])


def as_map(values: NDArray[Any], like: Any, classes: Mapping[int, str], nodata: float) -> Any:
    """Give a map (H, W), or probabilities (classes, H, W), the coordinates of an xarray object."""
    import xarray

    image = _with_bands(like)[0]
    ground = image.dims[-2:]
    kept = {k: c for k, c in image.coords.items() if {*c.dims} <= {*ground} and k != "band"}
    tags = {"_FillValue": nodata} | {k: v for k, v in image.attrs.items() if k == "crs"}
    if values.ndim == 3:
        kept["class"] = [*classes.values()]
        return xarray.DataArray(values, kept, ("class", *ground), "probability", tags)
    # As the CF conventions name classes, so that the array can be saved.
    meanings = " ".join("_".join(name.split()) for name in classes.values())
    flags = {"flag_values": [*classes], "flag_meanings": meanings}
    return xarray.DataArray(values, kept, ground, "class", tags | flags)
