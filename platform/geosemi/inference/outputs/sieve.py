"""Removes specks from a map, in bounded memory."""

import mmap
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rasterio.features import sieve

from datasets_ingest.errors import GeosemiError
from datasets_ingest.rasters.ground import Grid
from datasets_ingest.rasters.pixel_areas import has_metres, pixel_areas
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.legend import NODATA
from datasets_ingest.storage import uris

LONGEST_SPECK = 512  # pixels: the margin within which a patch's size is counted
_CHUNK = 2048


def margin_for(least_pixels: int) -> int:
    return min(2 * least_pixels, LONGEST_SPECK)


def without_specks(
    indices: NDArray[np.uint8], part: Box, least_pixels: int
) -> Iterator[tuple[Box, NDArray[np.uint8]]]:
    """Yield `part` of a map in pieces, with smaller patches joined to their largest neighbour."""
    whole = Box(0, 0, *indices.shape)
    for box in part.cut(_CHUNK, _CHUNK):
        around = box.grown(margin_for(least_pixels)).clip(whole)
        piece = np.array(indices[around.within(whole)])
        if least_pixels > 1 and piece.size > 2:
            sieved = sieve(piece, min(least_pixels, piece.size - 1), mask=piece != NODATA)
            piece = np.where(piece == NODATA, piece, sieved)
        yield box, piece[box.within(around)]


def on_disk(box: Box, dtype: Any = np.uint8) -> NDArray[Any]:
    """Make an array in a temporary file, which lasts as long as the array."""
    with uris.storage_errors(tempfile.gettempdir()), tempfile.TemporaryFile() as file:
        for _ in range(box.height):  # a full disk must fail here, and not kill the process later
            file.write(bytes(box.width * np.dtype(dtype).itemsize))
        file.flush()
        return np.memmap(file, dtype, "r+", shape=(box.height, box.width))


def release(*arrays: Any) -> None:
    """Leave the pages of arrays `on_disk` to their files, or they count as this process's."""
    for array in arrays:
        array.base.madvise(mmap.MADV_DONTNEED)


def pixels_for(uri: str, grid: Grid, square_metres: float, polygons: bool) -> int:
    """Convert --min-area to pixels. Raises if that or --polygons lacks the ground that it needs."""
    if (square_metres or polygons) and not grid.is_georeferenced:
        flag = "polygons" if polygons else "min-area"
        raise GeosemiError(f"{uri} has no georeferencing. Add it, or leave --{flag} out.")
    if not square_metres:
        return 0
    if not has_metres(grid.crs):
        raise GeosemiError(f"{uri} has no CRS, and so no areas. Add it, or leave --min-area out.")
    centre = grid.part(grid.box.square_around(grid.box.height // 2, grid.box.width // 2, 1))
    # A tolerance, since a projection's scale would otherwise make 100 pixels of 10 m under 1 ha.
    return int(-(-0.995 * square_metres // pixel_areas(centre).item()))
