"""Spectral indices, and the slope of the ground."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.errors import GeosemiError, suggest
from datasets_ingest.schema.bands import find_bands
from datasets_ingest.schema.composition import SLOPE
from datasets_ingest.schema.file_names import words

# Each is the difference of two bands over their sum, so it needs no particular scale.
_PAIRS = {
    "ndvi": ("nir", "red"),
    "gndvi": ("nir", "green"),
    "ndre": ("nir", "rededge1"),
    "ndwi": ("green", "nir"),  # McFeeters's, for open water
    "mndwi": ("green", "swir1"),
    "ndsi": ("green", "swir1"),
    "ndmi": ("nir", "swir1"),
    "ndbi": ("swir1", "nir"),
    "nbr": ("nir", "swir2"),
}
_STAND_INS = {"nir": "nir08", "rededge1": "rededge"}
_HEIGHTS = {"elevation", "dem", "dtm", "dsm", "srtm", "altitude", "height"}


def index_bands(source: str, index: str, names: Sequence[str]) -> list[int]:
    """Find the positions of the two bands of an index."""
    if index not in _PAIRS:
        raise GeosemiError(f"There is no index {index}. {suggest(index, [*_PAIRS, SLOPE])}")
    positions = []
    for band in _PAIRS[index]:
        found = find_bands(names, [band]) or find_bands(names, [_STAND_INS.get(band, band)])
        if not found:
            raise GeosemiError(
                f"{index} needs the band {band}, but {source} has {', '.join(names)}. Name the "
                "bands in the file, or leave the index out."
            )
        positions += found
    return positions


def normalised_difference(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    """Surface reflectance can be below 0, which would put the index anywhere."""
    first, second = np.maximum(first, 0), np.maximum(second, 0)
    return np.asarray((first - second) / np.maximum(first + second, np.float32(1e-12)))


def height_band(source: str, names: Sequence[str]) -> int:
    for position, name in enumerate(names):
        if _HEIGHTS & {*words(name)}:
            return position
    raise GeosemiError(f"slope needs the elevation of {source}. Give --layer dem=FILE.")


def slope_degrees(heights: NDArray[Any], metres: Sequence[float]) -> NDArray[Any]:
    """Apply Horn's method to all but the outermost pixels. `metres`: a pixel's width and height."""
    across, down = heights[:, 2:] - heights[:, :-2], heights[2:] - heights[:-2]
    east = (across[:-2] + 2 * across[1:-1] + across[2:]) / (8 * metres[0])
    south = (down[:, :-2] + 2 * down[:, 1:-1] + down[:, 2:]) / (8 * metres[1])
    return np.asarray(np.degrees(np.arctan(np.hypot(east, south))), np.float32)
