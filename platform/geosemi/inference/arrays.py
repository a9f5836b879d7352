"""Takes the arrays that users hand to a model: NumPy's, or xarray's with their band names."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.errors import GeosemiError

_BAND_DIMENSIONS = ("band", "bands", "variable", "channel")


def as_array(pixels: Any, layout: str) -> tuple[NDArray[Any], list[str]]:
    """Return an array (..., bands, H, W), and the bands' names. `layout` is for messages."""
    names: Any = ()
    if hasattr(pixels, "data_vars"):  # a Dataset, with a variable for each band
        pixels = pixels.to_dataarray()
    if hasattr(pixels, "dims") and len(pixels.dims) >= 3:
        band = next((d for d in _BAND_DIMENSIONS if d in pixels.dims), pixels.dims[-3])
        pixels = pixels.transpose(..., band, *[d for d in pixels.dims if d != band][-2:])
        # rioxarray numbers the bands, and keeps their names in an attribute.
        numbers, listed = pixels[band].values.tolist(), pixels.attrs.get("long_name")
        is_listed = isinstance(listed, tuple | list) and {*numbers} <= {*range(1, len(listed) + 1)}
        names = [listed[number - 1] for number in numbers] if is_listed else numbers
        nodata, pixels = pixels.attrs.get("_FillValue"), pixels.values
        pixels = pixels if nodata is None else np.ma.masked_equal(pixels, nodata)
    if not isinstance(pixels, np.ndarray) or pixels.dtype.kind not in "iuf" or pixels.ndim < 3:
        found = f"{type(pixels).__name__} of shape {getattr(pixels, 'shape', 'none')}"
        raise GeosemiError(f"The array is a {found}. Give numbers of the shape {layout}.")
    if not (names and all(isinstance(name, str) for name in names)):
        names = [f"band {number + 1}" for number in range(pixels.shape[-3])]
    return pixels, names
