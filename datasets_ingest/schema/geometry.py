"""Rectangles of pixels, and coarse maps of where a tile has something."""

import base64
import zlib
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.storage.documents import Record

Cells = NDArray[np.int32]  # (N, 4): a Box in each row


class Box(NamedTuple):
    """Rows top..bottom and columns left..right, the ends excluded."""

    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def square(cls, top: int, left: int, size: int) -> Self:
        return cls(top, left, top + size, left + size)

    @property
    def height(self) -> int:
        return max(0, self.bottom - self.top)

    @property
    def width(self) -> int:
        return max(0, self.right - self.left)

    @property
    def pixels(self) -> int:
        return self.height * self.width

    @property
    def window(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """The box as a rasterio window."""
        return (self.top, self.bottom), (self.left, self.right)

    def clip(self, other: "Box") -> "Box":
        top, left = max(self.top, other.top), max(self.left, other.left)
        bottom, right = min(self.bottom, other.bottom), min(self.right, other.right)
        return Box(top, left, max(top, bottom), max(left, right))

    def grown(self, margin: int) -> "Box":
        return Box(self.top - margin, self.left - margin, self.bottom + margin, self.right + margin)

    def relative_to(self, outer: "Box") -> "Box":
        top, left = outer[:2]
        return Box(self.top - top, self.left - left, self.bottom - top, self.right - left)

    def square_around(self, row: int, column: int, size: int) -> "Box":
        """Return a square that is centred as far as this box allows, and clipped to it."""
        top = max(self.top, min(row - size // 2, self.bottom - size))
        left = max(self.left, min(column - size // 2, self.right - size))
        return Box.square(top, left, size).clip(self)

    def spread_squares(self, across: int, size: int) -> list["Box"]:
        """List the distinct squares on an even grid over this box."""
        shares = [(step + 0.5) / across for step in range(across)]
        rows = [self.top + int(share * self.height) for share in shares]
        columns = [self.left + int(share * self.width) for share in shares]
        return sorted({self.square_around(y, x, size) for y in rows for x in columns})

    def within(self, outer: "Box") -> tuple[slice, slice]:
        """Return the slices of this box in an array that holds `outer`."""
        rows, columns = self.relative_to(outer).window
        return slice(*rows), slice(*columns)

    def cut(self, height: int, width: int) -> Iterator["Box"]:
        for top in range(self.top, self.bottom, height):
            for left in range(self.left, self.right, width):
                yield Box(top, left, top + height, left + width).clip(self)


def _cell_size(tile: Box) -> int:
    return max(8, -(-max(tile.height, tile.width) // 64))


class Coverage(Record):
    """A bit map of the cells of a tile that hold something, so that samplers skip empty ground."""

    cell: int
    columns: int
    bits: str  # one bit a cell, row by row, deflated, in base 64


def covered_cells(layers: Sequence[Coverage], area: Box) -> Cells:
    """Return the cells that any of one tile's `layers` covers, clipped to `area`."""
    if not layers:
        return np.empty((0, 4), np.int32)
    packed = [np.frombuffer(zlib.decompress(base64.b64decode(c.bits)), np.uint8) for c in layers]
    covered = np.flatnonzero(np.unpackbits(np.bitwise_or.reduce(packed)))
    corners = np.stack(np.divmod(covered, layers[0].columns), axis=1)
    starts = np.maximum(corners * layers[0].cell, area[:2])
    ends = np.minimum((corners + 1) * layers[0].cell, area[2:])
    return np.asarray(np.hstack([starts, ends])[(ends > starts).all(axis=1)], np.int32)


def cell_pixels(cells: Cells) -> NDArray[np.int64]:
    return np.asarray((cells[:, 2:] - cells[:, :2]).prod(axis=1), np.int64)


class CoverageBuilder:
    def __init__(self, tile: Box) -> None:
        self._cell = _cell_size(tile)
        self._covered = np.zeros([-(-n // self._cell) for n in (tile.height, tile.width)], bool)

    def add(self, box: Box, present: NDArray[np.bool_]) -> None:
        touched = []
        for axis, (start, end) in enumerate(box.window):
            cells = np.arange(start // self._cell, (end - 1) // self._cell + 1)
            edges = np.maximum(cells * self._cell - start, 0)
            present = np.logical_or.reduceat(present, edges, axis=axis)
            touched.append(cells)
        self._covered[np.ix_(*touched)] |= present

    def build(self) -> Coverage:
        bits = base64.b64encode(zlib.compress(np.packbits(self._covered).tobytes())).decode()
        return Coverage(cell=self._cell, columns=self._covered.shape[1], bits=bits)


def pack(table: NDArray[Any]) -> str:
    """Encode whole numbers for a JSON file: little-endian int64, deflated, in base 64."""
    return base64.b64encode(zlib.compress(table.astype("<i8").tobytes())).decode()


@lru_cache(512)
def unpack(text: str, columns: int) -> NDArray[np.int64]:
    return np.frombuffer(zlib.decompress(base64.b64decode(text)), "<i8").reshape(-1, columns)


def intersecting(boxes: NDArray[Any], box: Box) -> NDArray[np.bool_]:
    """Tell which rows of (N, 4) share a pixel with `box`."""
    return np.asarray(((boxes[:, :2] < box[2:]) & (boxes[:, 2:] > box[:2])).all(axis=1))
