"""Reads several files as one image, at any resolution."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from affine import Affine
from numpy.typing import NDArray
from rasterio.enums import Resampling

from datasets_ingest.errors import GeosemiError, counted
from datasets_ingest.rasters.gdal import RasterReader, check_size, extent
from datasets_ingest.rasters.pixels import to_type
from datasets_ingest.rasters.warp import Warper, blank
from datasets_ingest.schema.geometry import Box


class BandStackReader(RasterReader):
    """Reads several files on one grid: that of the finest, or one of `resolution` metres."""

    alpha, orientation, has_mask_band = None, None, True

    def __init__(
        self, uri: str, parts: Sequence[tuple[str, RasterReader]], resolution: float | None
    ) -> None:
        self.uri, self._parts = uri, parts
        finest = min((image for _, image in parts), key=lambda i: i.resolution or -i.box.pixels)
        grid = self.native = finest.dataset
        scale = finest.resolution / resolution if finest.resolution and resolution else 1
        height, width = (max(1, round(side * scale)) for side in grid.shape)
        transform = grid.transform @ Affine.scale(grid.width / width, grid.height / height)
        self.dataset = blank(grid.crs, transform, height, width)
        self.box, self.indexes = extent(self.dataset), list(range(1, len(self.band_names) + 1))
        self.dtype = np.result_type(*(image.dtype for _, image in parts))
        self.radiometry = max(image.radiometry for _, image in parts)
        fix = "Give a coarser --resolution." if scale > 1 else "Cut it up."
        check_size(uri, self.box, len(self.indexes), fix)
        self._warpers = [
            Warper(image.uri, image.dataset, finest.uri, self.dataset, grid) for _, image in parts
        ]
        for name, image in parts:
            if name and len(image.band_names) > 1:
                raise GeosemiError(
                    f"{image.uri} is named as the band {name}, but has "
                    f"{counted(len(image.band_names), 'band')}. Rename it."
                )

    @property
    def band_names(self) -> tuple[str, ...]:
        return tuple(n for name, part in self._parts for n in ([name] if name else part.band_names))

    def check_ending(self) -> None:
        for _, image in self._parts:
            image.check_ending()

    def read(self, box: Box) -> tuple[NDArray[Any], NDArray[np.bool_]]:
        bands = sum(len(image.band_names) for _, image in self._parts)
        stack = np.empty((bands, box.height, box.width), self.dtype)
        first, valid = 0, np.ones((box.height, box.width), bool)
        for (_, image), warper in zip(self._parts, self._warpers, strict=True):
            pixels, present = image.read(box) if warper.aligned else _resampled(image, warper, box)
            stack[first : first + len(pixels)] = pixels
            first += len(pixels)
            valid &= present
        return stack, valid

    def read_gaps(
        self, box: Box, bands: Sequence[int], one_by_one: bool = False
    ) -> NDArray[np.float32]:
        planes = [
            on_grid(image, warper, box, range(len(image.band_names)), one_by_one)
            for (_, image), warper in zip(self._parts, self._warpers, strict=True)
        ]
        return np.concatenate(planes)[list(bands)]


def on_grid(
    image: RasterReader,
    warper: Warper,
    box: Box,
    bands: Sequence[int],
    one_by_one: bool = False,
    resampling: Resampling | None = None,
) -> NDArray[np.float32]:
    """Read some bands on the warper's grid, with NaN for their gaps."""
    read = partial(image.read_gaps, bands=bands, one_by_one=one_by_one)
    if warper.aligned:
        return read(box)
    values = np.empty((len(bands), box.height, box.width), np.float32)
    return warper.fill(
        values, box, read, np.nan, _smooth(warper) if resampling is None else resampling
    )


def _smooth(warper: Warper) -> Resampling:
    return Resampling.average if warper.density > 1.5 else Resampling.bilinear


def _resampled(
    image: RasterReader, warper: Warper, box: Box
) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """Read a box on the warper's grid.

    Nodata is left out of means, or it would darken its neighbours.
    """
    exact = np.result_type(image.dtype, np.float32)
    values = np.empty((len(image.band_names), box.height, box.width), exact)
    warper.fill(values, box, partial(_with_gaps, image, exact), np.nan, _smooth(warper))
    return to_type(np.nan_to_num(values), image.dtype), np.asarray(~np.isnan(values).any(axis=0))


def _with_gaps(image: RasterReader, dtype: Any, box: Box) -> NDArray[Any]:
    pixels, valid = image.read(box)
    return np.where(valid, pixels, dtype.type(np.nan))
