"""Removes specks from a map, in bounded memory."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from rasterio.features import sieve

from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.legend import NODATA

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
