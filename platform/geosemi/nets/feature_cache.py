"""Keeps a frozen encoder's features of each window, for the later stages and folds of a run."""

import os
import tempfile
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from hashlib import sha256
from typing import IO

import torch
from torch import Tensor, nn

MOST_BYTES = 1 << 30  # about 30 megapixels at the default zoom, in bfloat16


class _Cache:
    """An unnamed temporary file, so that it takes no memory and a kill leaves nothing behind.

    Once it is full, nothing is replaced: passes go round in order, so nothing would ever be found.
    """

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._places: dict[object, tuple[int, torch.Size, torch.dtype]] = {}
        self._end, self._lock = 0, threading.Lock()

    def get(self, key: object, compute: Callable[[], Tensor]) -> Tensor:
        if self._file and (place := self._places.get(key)):
            found = torch.empty(place[1], dtype=place[2])
            os.preadv(self._file.fileno(), [_bytes_of(found)], place[0])
            return found
        found = compute().contiguous()
        with self._lock, suppress(OSError):  # on a full disk, it is computed again
            if self._end + found.nbytes <= MOST_BYTES:
                self._file = self._file or tempfile.TemporaryFile(prefix="geosemi-")  # noqa: SIM115
                if os.pwrite(self._file.fileno(), _bytes_of(found), self._end) == found.nbytes:
                    self._places[key] = self._end, found.shape, found.dtype
                    self._end += found.nbytes
        return found

    def clear(self) -> None:
        if self._file:
            self._file.close()
        self._file, self._places, self._end = None, {}, 0


_CACHE = _Cache()  # of this process


@contextmanager
def cleared_afterwards() -> Iterator[None]:
    try:
        yield
    finally:
        _CACHE.clear()


def _bytes_of(tensor: Tensor) -> memoryview:
    return tensor.detach().contiguous().view(-1).view(torch.uint8).numpy().data


def identity_of(encoder: nn.Module) -> tuple[int, ...]:
    return tuple(zlib.crc32(_bytes_of(tensor)) for tensor in encoder.state_dict().values())


def remembering(
    encode: Callable[[Tensor], Tensor], identity: object, dtype: torch.dtype
) -> Callable[[Tensor], Tensor]:
    """Windows are known by their pixels. What is found equals what is computed, to the bit."""

    def features(image: Tensor) -> Tensor:
        key = identity, dtype, image.shape, sha256(_bytes_of(image)).digest()
        return _CACHE.get(key, lambda: encode(image).to(dtype).movedim(1, -1)).movedim(-1, 1)

    return features
