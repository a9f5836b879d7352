"""Turns photographs upright, as their EXIF orientation tag tells every viewer to."""

from typing import Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp

# By the tag's value: the axes to flip, and whether rows and columns then swap.
_TURNS = {
    2: ((2,), False),
    3: ((1, 2), False),
    4: ((1,), False),
    5: ((), True),
    6: ((1,), True),
    7: ((1, 2), True),
    8: ((2,), True),
}


def exif_orientation(dataset: Any) -> int | None:
    """Return the tag if it asks for a turn. A world file describes the pixels as stored."""
    if dataset.driver != "JPEG" or not dataset.transform.is_identity:
        return None
    tag = dataset.get_tag_item("EXIF_Orientation") or ""
    return int(tag) if tag.isdecimal() and int(tag) in _TURNS else None


def upright(dataset: Any, orientation: int) -> Any:
    """Replace a dataset by a turned copy in memory."""
    axes, swaps = _TURNS[orientation]
    with dataset:
        pixels = np.flip(dataset.read(), axes)
        pixels = pixels.swapaxes(1, 2) if swaps else pixels
        count, height, width = pixels.shape
        profile = {"count": count, "height": height, "width": width, "dtype": pixels.dtype}
        copy = rasterio.open("", "w+", driver="MEM", nodata=dataset.nodata, **profile)
        copy.write(pixels)
        copy.colorinterp = dataset.colorinterp
        if dataset.colorinterp[0] == ColorInterp.palette:
            copy.write_colormap(1, dataset.colormap(1))
    return copy
