"""Draws a stratified random sample of a map, and keeps its design with each point."""

import base64
import hashlib
import struct
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.errors import GeosemiError
from datasets_ingest.ingest.subsample import apportion
from geosemi.assessment.class_map import ClassMap, Extent

_LEAST_POINTS = 50  # of a rare class, if the sample is large enough
_LAYOUT = struct.Struct("<8sqdqIdI")
_PREFIX = "1:"  # the version of the text


class PointDesign(NamedTuple):
    """How a point was drawn. It travels with the point, through any export to another format."""

    sample: bytes
    stratum: int
    hectares: float  # of the stratum
    pixels: int
    number: int  # of the point
    total_hectares: float
    total_points: int

    def encode(self) -> str:
        """Return text that differs for every point, so that no one can tell its stratum."""
        packed = _LAYOUT.pack(*self)
        check = hashlib.sha256(packed).digest()[:6]
        return _PREFIX + base64.urlsafe_b64encode(check + _scrambled(packed, check)).decode()

    @classmethod
    def decode(cls, text: str) -> "PointDesign":
        """Raises ValueError for a text that was changed."""
        content = base64.urlsafe_b64decode(text.removeprefix(_PREFIX))
        packed = _scrambled(content[6:], content[:6])
        if hashlib.sha256(packed).digest()[:6] != content[:6]:
            raise ValueError(text)
        return cls(*_LAYOUT.unpack(packed))


def _scrambled(content: bytes, key: bytes) -> bytes:
    stream = hashlib.shake_128(key).digest(len(content))
    return bytes(a ^ b for a, b in zip(content, stream, strict=True))


def allocate(extents: Mapping[int, Extent], points: int) -> dict[int, int]:
    """Share points out by area, but give rare classes enough for their user's accuracy."""
    if points < 2 * len(extents):
        raise GeosemiError(
            f"The map has {len(extents)} classes, and each needs two points. Give --points "
            f"{2 * len(extents)} or more."
        )
    most = [min(extent.pixels, points) for extent in extents.values()]
    least = [min(max(2, min(_LEAST_POINTS, points // (2 * len(extents)))), n) for n in most]
    counts = apportion(points, [extent.hectares for extent in extents.values()], least, most)
    return dict(zip(extents, counts, strict=True))


def draw(
    class_map: ClassMap, extents: Mapping[int, Extent], counts: Mapping[int, int], seed: int
) -> tuple[NDArray[Any], list[PointDesign]]:
    """Draw pixels in proportion to their area, and return their columns and rows, shuffled.

    Each pixel gets an exponential key at the rate of its area, and the smallest keys win.
    """
    random = np.random.default_rng(seed)
    best = {value: np.empty((0, 3)) for value in counts}  # key, column and row
    for box, distinct, places, square_metres in class_map.chunks():
        keys = random.standard_exponential(len(places)) / square_metres
        for place, value in enumerate(distinct.tolist()):
            if value in best:
                bound = best[value][-1, 0] if len(best[value]) == counts[value] else np.inf
                rows, columns = np.divmod(
                    found := np.flatnonzero((places == place) & (keys < bound)), box.width
                )
                new = np.stack([keys[found], columns + box.left, rows + box.top], axis=1)
                merged = np.vstack([best[value], new])
                best[value] = merged[merged[:, 0].argsort()[: counts[value]]]
    pixels = np.vstack(list(best.values()))[:, 1:]
    strata, order = np.repeat(list(counts), list(counts.values())), random.permutation(len(pixels))
    name = hashlib.sha256(pixels.tobytes()).digest()[:8]
    total = sum(e.hectares for e in extents.values())
    designs = [
        PointDesign(
            name, value, extents[value].hectares, extents[value].pixels, n, total, len(order)
        )
        for n, value in enumerate(strata[order].tolist(), 1)
    ]
    return pixels[order], designs
