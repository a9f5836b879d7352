"""What readers hand to training: plain arrays, and the hash that chooses them."""

import hashlib
import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

WINDOW = 288  # of a pass: a tile of 512 px takes 2 x 2, with an overlap of an eighth too


class Windows(NamedTuple):
    pixels: NDArray[Any]  # (B, C, H, W), in the store's type
    target: NDArray[np.uint8]  # (B, H, W), or (B, 1, 1) for patches: class, UNLABELLED or NODATA
    d4: NDArray[np.uint8]  # (B,)


class RawBatch(NamedTuple):
    step: int
    labelled: int  # how many of the windows, from the first, are labelled
    windows: Windows


ReadSteps = Callable[[Sequence[int], int, int], Windows]  # (steps, rank, workers) -> their samples


def transfer_dtype(stored: str) -> str:
    return "float32" if stored == "float64" else stored


class SampleSource(Protocol):
    """A picklable description of a run's samples, from which a reader is opened."""

    @property
    def batch_size(self) -> int: ...

    @property
    def step_bytes(self) -> int:
        """The size of one step's samples, over all workers."""

    def open(self) -> ReadSteps: ...


class PseudoLabels(NamedTuple):
    """A target for each pixel of some windows: a class, or a row of the `codebook`."""

    windows: Sequence[Any]  # of the pass that made them
    labels: Sequence[NDArray[np.uint8]]  # of each: an index or UNLABELLED, from the top left
    stride: int = 1  # pixels along the side of a label
    codebook: NDArray[np.float32] | None = None  # (indices, D): the features that each stands for

    def counts(self, indices: int) -> NDArray[np.int64]:
        """Count the labels of each of the first `indices`."""
        of_windows = (
            np.bincount(each.ravel(), minlength=indices)[:indices] for each in self.labels
        )
        return np.asarray(sum(of_windows))

    def of_pixels(self, number: int, rows: slice, columns: slice) -> NDArray[np.uint8]:
        """Return the labels of some pixels of a window."""
        if self.stride == 1:
            return self.labels[number][rows, columns]
        down, across = (np.arange(s.start, s.stop) // self.stride for s in (rows, columns))
        return np.asarray(self.labels[number].take(down, 0).take(across, 1))


def hashed_uniforms(*key: object) -> list[float]:
    """Return five numbers in [0, 1).

    A hash, unlike a library's generator, never changes its output.
    """
    words = struct.unpack("<5Q", hashlib.blake2b(repr(key).encode(), digest_size=40).digest())
    return [(word >> 11) / 2**53 for word in words]


def worker_slots(batch_size: int, rank: int, workers: int) -> range:
    return range(rank * batch_size // workers, (rank + 1) * batch_size // workers)
