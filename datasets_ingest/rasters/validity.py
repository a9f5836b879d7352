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


def missing_values(
    pixels: NDArray[Any], nodata: Sequence[float | None], one_by_one: bool
) -> NDArray[np.bool_]:
    """Apply the rule to each band alone. Unless `one_by_one`, an ordinary value needs them all."""
    ordinary = [v if v is not None and is_ordinary(v, pixels.dtype) else None for v in nodata]
    own = [v if one_by_one or o is None else None for v, o in zip(nodata, ordinary, strict=True)]
    missing = ~np.stack([valid_pixels(b[None], [v]) for b, v in zip(pixels, own, strict=True)])
    if not one_by_one and None not in ordinary:
        missing |= (pixels == np.array(ordinary)[:, None, None]).all(axis=0)
    return missing


def valid_in_array(pixels: NDArray[Any]) -> NDArray[np.bool_]:
    """Apply the same rule to an array, whose `fill_value` is its nodata value if it is masked."""
    data, masked = np.ma.getdata(pixels), np.ma.getmaskarray(pixels)
    spoilt = masked
    if isinstance(pixels, np.ma.MaskedArray) and is_ordinary(pixels.fill_value, data.dtype):
        spoilt = masked & (data != pixels.fill_value)
    return np.asarray(
        valid_pixels(data, [None] * len(data)) & ~spoilt.any(axis=0) & ~masked.all(axis=0)
    )
