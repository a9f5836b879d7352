"""Which pixels of an image are nodata, judged by their values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

_FILL_MAGNITUDE = 1e30  # fill values such as -3.4e38 often differ from the nodata tag by rounding
FILL_VALUES = (-9999, -32767, -32768, -99999, -999999)  # nodata by convention, tagged or not


def is_ordinary(nodata: float, dtype: Any) -> bool:
    """Tell whether ground can have this value in some bands: a shadow can be 0, and a roof 255."""
    return bool(nodata == 0 or dtype == np.uint8)


def has_fill(pixels: NDArray[Any]) -> Any:
    """Return a mask (H, W) of the pixels that hold one of FILL_VALUES in a band, or False."""
    if pixels.dtype.kind == "u" or np.fmin.reduce(pixels, None, initial=0) > max(FILL_VALUES):
        return np.False_
    return np.isin(pixels, FILL_VALUES).any(axis=0)


def valid_pixels(pixels: NDArray[Any], nodata: Sequence[float | None]) -> NDArray[np.bool_]:
    """Return the mask (H, W) of valid pixels in (C, H, W), given each band's nodata value.

    An ordinary value must be in all the bands that have it. Any other spoils its pixel.
    """
    valid = np.ones(pixels.shape[1:], bool) & ~has_fill(pixels)
    if pixels.dtype.kind == "f":
        valid &= (np.abs(pixels) < _FILL_MAGNITUDE).all(axis=0)
    ordinary = []
    with np.errstate(over="ignore"):  # a float64 tag on a float32 band
        for band, value in zip(pixels, nodata, strict=True):
            if value is not None and is_ordinary(value, pixels.dtype):
                ordinary.append(band == value)
            elif value is not None:
                valid &= band != value
    return np.asarray(valid & ~np.logical_and.reduce(ordinary) if ordinary else valid)


def valid_in_array(pixels: NDArray[Any]) -> NDArray[np.bool_]:
    """Apply the same rule to an array, whose `fill_value` is its nodata value if it is masked."""
    data, masked = np.ma.getdata(pixels), np.ma.getmaskarray(pixels)
    spoilt = masked
    if isinstance(pixels, np.ma.MaskedArray) and is_ordinary(pixels.fill_value, data.dtype):
        spoilt = masked & (data != pixels.fill_value)
    return np.asarray(
        valid_pixels(data, [None] * len(data)) & ~spoilt.any(axis=0) & ~masked.all(axis=0)
    )
