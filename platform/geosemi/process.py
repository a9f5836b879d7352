"""Process-wide settings: scoped ones for library calls, lasting ones for our own processes."""

import ctypes
import logging
import os
import platform
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3  # from malloc.h
_MALLOC_OPTIONS = {_M_TRIM_THRESHOLD: 256 << 20, _M_TOP_PAD: 64 << 20, _M_MMAP_THRESHOLD: 32 << 20}
_owned = False


def take_over_process() -> None:
    """Tune a process that runs only geosemi: the command line, or a Ray worker.

    By default glibc returns activations to the system after each pass, and the page faults of
    getting them back take up to a third of a small network's time. mallopt cannot be undone, so
    the Python API does not call this.
    """
    global _owned
    _owned = True
    if platform.libc_ver()[0] == "glibc":
        for option, value in _MALLOC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, value)


def owns_process() -> bool:
    return _owned


@contextmanager
def environment(variables: Mapping[str, str]) -> Iterator[None]:
    """Set environment variables. On exit, also undo what libraries have set meanwhile."""
    before = dict(os.environ)
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before.items() - os.environ.items())


@contextmanager
def log_level(level: int, *names: str) -> Iterator[None]:
    """Set the level of the named loggers, and restore it on exit."""
    with ExitStack() as stack:
        for logger in map(logging.getLogger, names):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(level)
        yield
