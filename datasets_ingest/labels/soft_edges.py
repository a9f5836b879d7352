"""Masks whose edges were smoothed or JPEG-compressed, and so hold greys that are no classes."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.errors import GeosemiError
from datasets_ingest.schema.manifest import Labels

THIN_SHARE = 0.15  # of a value's pixels, at most, are the corner of a square of it
_JPEG = re.compile(r"\.jpe?g$", re.IGNORECASE)
_NOISE = 12  # levels that JPEG adds to a flat area
_LEAST_GAP = 32  # between classes whose blends can be told from them
_LEAST_BLENDS = 3


def solid_values(values: NDArray[np.int32]) -> NDArray[np.int32]:
    """Return the value of each square of 2 x 2 px that holds only one."""
    corner = values[:-1, :-1]
    alike = (corner == values[1:, :-1]) & (corner == values[:-1, 1:]) & (corner == values[1:, 1:])
    return np.asarray(corner[alike])


def count_solid(values: NDArray[np.int32]) -> Counter[int]:
    """Count, for each 8-bit value, the squares of 2 x 2 px that hold only it."""
    counts = np.bincount(solid_values(values) + 1)[1:257]
    return Counter({value: int(count) for value, count in enumerate(counts) if count})


def find_blends(masks: Sequence[Labels]) -> dict[int, int | None]:
    """Map each value that is only noise or a blend to its class's, or to None if that is unclear.

    Empty for sound masks.
    """
    counts, solid = Counter[int](), set[int]()
    for mask in masks:
        counts.update({v: n for v, n in mask.counts.items() if v != mask.nodata})
        solid |= mask.counts.keys() - {*mask.thin, mask.nodata}
    jpeg = next((mask.source for mask in masks if _JPEG.search(mask.source)), None)
    levels: list[int] = []
    for value, _ in counts.most_common():
        if value in solid and all(abs(value - level) > _NOISE for level in levels):
            levels.append(value)
    levels.sort()
    others = counts.keys() - set(levels)
    is_readable = len(levels) > 1 and levels[-1] < 256 and np.diff(levels).min() >= _LEAST_GAP
    if jpeg and others and not is_readable:
        raise GeosemiError(
            f"{jpeg} is a JPEG, whose noise has mixed up its {len(counts)} class values. Save the "
            "masks as PNG or GeoTIFF, from their originals."
        )
    thin = others - solid
    middle = (levels[0] + levels[-1]) / 2 if levels else 0
    is_soft = len(thin) >= max(_LEAST_BLENDS, len(others) / 2) and min(thin) < middle < max(thin)
    if not is_readable or not (jpeg or is_soft):
        return {}
    nearest = {value: min(levels, key=lambda level: abs(level - value)) for value in others}
    # Between three levels, a blend of the outer two looks like the middle one.
    return {v: n if len(levels) == 2 or abs(v - n) <= _NOISE else None for v, n in nearest.items()}
