"""How a point of a probability sample was drawn, as text that travels with it."""

import base64
import hashlib
import struct
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

_LAYOUTS = {"1:": struct.Struct("<8sqdqIdI"), "2:": struct.Struct("<8sqdqIdIddf")}  # by version


class PointDesign(NamedTuple):
    sample: bytes
    stratum: int
    hectares: float  # of the stratum
    pixels: int
    number: int  # of the point
    total_hectares: float
    total_points: int
    longitude: float = 0
    latitude: float = 0
    reach: float = 0  # metres from there to the pixel's corner. 0: the place is unknown

    def encode(self) -> str:
        """Return text that differs for every point, so that no one can tell its stratum."""
        packed = _LAYOUTS["2:"].pack(*self)
        check = hashlib.sha256(packed).digest()[:6]
        return "2:" + base64.urlsafe_b64encode(check + _scrambled(packed, check)).decode()

    @classmethod
    def decode(cls, text: str) -> "PointDesign":
        """Raises ValueError for a text that was changed."""
        content = base64.urlsafe_b64decode(text[2:])
        packed = _scrambled(content[6:], content[:6])
        is_whole = is_design(text) and len(packed) == _LAYOUTS[text[:2]].size
        if not is_whole or hashlib.sha256(packed).digest()[:6] != content[:6]:
            raise ValueError(text)
        return cls(*_LAYOUTS[text[:2]].unpack(packed))


def is_design(cell: Any) -> bool:
    return str(cell)[:2] in _LAYOUTS


def samples_in(cells: Iterable[Any]) -> set[str]:
    """Return the ids of the samples that a field's cells are from."""
    found = set()
    for cell in filter(is_design, cells):
        with suppress(ValueError):
            found.add(PointDesign.decode(cell).sample.hex())
    return found


def _scrambled(content: bytes, key: bytes) -> bytes:
    stream = hashlib.shake_128(key).digest(len(content))
    return bytes(a ^ b for a, b in zip(content, stream, strict=True))
