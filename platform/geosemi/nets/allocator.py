"""The C allocator's settings for networks on CPUs."""

import ctypes
import platform
from functools import cache

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3  # from malloc.h
_SETTINGS = {_TRIM_THRESHOLD: 256 << 20, _TOP_PAD: 64 << 20, _MMAP_THRESHOLD: 32 << 20}


@cache
def keep_freed_memory() -> None:
    """Left alone, glibc returns activations to the system after each pass, most of all in threads.

    The page faults of getting them back take up to a third of a small network's time.
    """
    if platform.libc_ver()[0] == "glibc":
        for setting, value in _SETTINGS.items():
            ctypes.CDLL(None).mallopt(setting, value)
