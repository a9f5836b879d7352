"""Untagged nodata: regions that are black in every band, and touch the image's edge."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.rasters.gdal import RasterReader
from datasets_ingest.schema.geometry import Box

_MOST_CELLS = 2048  # along a side of the grid on which regions are traced
_LONGEST_SHADOW = 64  # pixels along the edge. Only in 8 bits is a shadow wholly black


def blank_values(pixels: NDArray[Any]) -> tuple[int, ...]:
    """List what may mean nodata if every band of (C, H, W) has it: 0, and the white of 16 bits."""
    return (0, 65535)[: 1 + (pixels.dtype == np.uint16)] if len(pixels) > 1 else ()


def is_blank(pixels: NDArray[Any]) -> NDArray[np.bool_]:
    """Find the pixels of (C, H, W) that have one blank value in every band."""
    blank = np.zeros(pixels.shape[1:], bool)
    for value in blank_values(pixels):
        if (pixels[0] == value).any():
            blank |= (pixels == value).all(axis=0)
    return blank


def at_the_edge(blank: NDArray[np.bool_], dtype: Any, cell: int = 1) -> NDArray[np.bool_]:
    """Keep the regions that touch the edge, but for shadows that it happens to cut."""
    if not (blank[[0, -1]].any() or blank[:, [0, -1]].any()):
        return np.zeros_like(blank)
    from scipy import ndimage

    regions = ndimage.label(blank)[0]
    contact = np.bincount(np.r_[regions[[0, -1]].ravel(), regions[:, [0, -1]].ravel()])
    least = min(_LONGEST_SHADOW / cell, min(blank.shape) / 8) if dtype == np.uint8 else 0
    return np.isin(regions, 1 + np.flatnonzero(contact[1:] > least))


class WithoutBorder(RasterReader):
    """Reads another reader, with its blank border as nodata."""

    def __init__(self, image: RasterReader) -> None:
        self._image, self._cell = image, -(-max(image.box[2:]) // _MOST_CELLS)
        self.uri, self.dataset, self.native = image.uri, image.dataset, image.native
        self.box, self.dtype, self.indexes = image.box, image.dtype, image.indexes
        self.alpha, self.orientation, self.radiometry = None, image.orientation, image.radiometry

    @property
    def band_names(self) -> tuple[str, ...]:
        return self._image.band_names

    @property
    def needs_mask_band(self) -> bool:
        return self._image.needs_mask_band or self._border is not None

    def check_ending(self) -> None:
        self._image.check_ending()

    @cached_property
    def _border(self) -> NDArray[np.bool_] | None:
        """The cells in which a blank pixel is nodata. Only a blank edge costs a pass."""
        cell, inner = self._cell, self.box.grown(-1)
        height, width = self.box[2:]
        edges = [Box(row, 0, row + 1, width) for row in (0, height - 1)]
        edges += [Box(0, column, height, column + 1) for column in (0, width - 1)]
        if not inner.pixels or not any(is_blank(self._image.read(box)[0]).any() for box in edges):
            return None
        blank = np.zeros((-(-height // cell), -(-width // cell)), bool)
        for box in self._image.chunks():
            rows, columns = np.nonzero(is_blank(self._image.read(box)[0]))
            blank[(rows + box.top) // cell, (columns + box.left) // cell] = True
        border = at_the_edge(blank, self.dtype, cell)
        return border if border.any() else None

    def read_gaps(
        self, box: Box, bands: Sequence[int], one_by_one: bool = False
    ) -> NDArray[np.float32]:
        values = self._image.read_gaps(box, bands, one_by_one)
        if self._border is not None:
            values[:, self._image.read(box)[1] & ~self.read(box)[1]] = np.nan
        return values

    def read(self, box: Box) -> tuple[NDArray[Any], NDArray[np.bool_]]:
        pixels, valid = self._image.read(box)
        if (blank := is_blank(pixels)).any() and self._border is not None:
            rows, columns = (np.arange(*span) // self._cell for span in box.window)
            valid = valid & ~(blank & self._border[np.ix_(rows, columns)])
        return pixels, valid
