"""Operations on a patch's pixels, shared by ingest, training and prediction."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from rasterio.enums import ColorInterp

from datasets_ingest.rasters.gdal import RasterReader
from datasets_ingest.schema.geometry import Box


def to_type(pixels: NDArray[Any], dtype: DTypeLike) -> NDArray[Any]:
    """Cast to `dtype`, rounding and clipping for an integer type."""
    if np.dtype(dtype).kind != "f":
        limits = np.iinfo(np.dtype(dtype).name)
        pixels = pixels.round().clip(limits.min, limits.max)
    return pixels.astype(dtype)


def resize(pixels: NDArray[Any], height: int, width: int) -> NDArray[Any]:
    """Resize (..., H, W) bilinearly with anti-aliasing, keeping the type."""
    *_, old_height, old_width = pixels.shape
    if (old_height, old_width) == (height, width):
        return pixels
    down, across = bilinear_weights(old_height, height), bilinear_weights(old_width, width)
    return to_type(down @ pixels @ across.T, pixels.dtype)


@lru_cache(64)
def bilinear_weights(old: int, new: int) -> NDArray[np.float32]:
    """Return the interpolation weights (new, old) along one axis."""
    distance = np.abs(np.arange(old) + 0.5 - (np.arange(new)[:, None] + 0.5) * old / new)
    weights = np.maximum(0, 1 - distance / max(1, old / new))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True), np.float32)


def fill_gaps(pixels: NDArray[Any], valid: NDArray[np.bool_]) -> NDArray[Any]:
    """Fill nodata in (C, H, W) with the mean of the valid pixels, of which there must be one."""
    if valid.all():
        return pixels
    mean = to_type(pixels[:, valid].mean(axis=1, dtype=float), pixels.dtype)
    return np.where(valid, pixels, mean[:, None, None])


class PaletteReader(RasterReader):
    """An image whose colour table, if it has one, holds its colours and not classes."""

    @cached_property
    def has_palette(self) -> bool:
        return bool(self.dataset.colorinterp[0] == ColorInterp.palette and self.dtype == np.uint8)

    @property
    def band_names(self) -> tuple[str, ...]:
        return ("red", "green", "blue") if self.has_palette else super().band_names

    @property
    def needs_mask_band(self) -> bool:
        return self.has_palette or super().needs_mask_band

    def read(self, box: Box) -> tuple[NDArray[Any], NDArray[np.bool_]]:
        pixels, valid = super().read(box)
        if self.has_palette:
            colours = self.dataset.colormap(1)
            table = np.array([colours.get(value, (0,) * 4)[:3] for value in range(256)], np.uint8)
            return table.T[:, pixels[0]], valid
        return pixels, valid
