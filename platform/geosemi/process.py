"""Process-wide settings: scoped ones for library calls, lasting ones for our own processes."""

import ctypes
import logging
import os
import platform
import resource
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from typing import TypeVar

T = TypeVar("T")
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -2, -3, -8  # from malloc.h
_MALLOC_OPTIONS = {_M_TRIM_THRESHOLD: 256 << 20, _M_TOP_PAD: 64 << 20, _M_MMAP_THRESHOLD: 32 << 20}
_OPEN_FILES = 10240  # macOS allows no more
_SECONDS_BETWEEN_TRIMS = 2
_owned = False
_lasting = ExitStack()  # never closed


def take_over_process() -> None:
    """Tune a process that runs only geosemi: the command line, or a Ray worker.

    By default glibc returns activations to the system after each pass, and the page faults of
    getting them back take up to a third of a small network's time. mallopt cannot be undone, so
    the Python API does not call this.
    """
    global _owned
    _owned = True
    _lasting.enter_context(without_boto3_sessions())
    if platform.libc_ver()[0] == "glibc":
        import joblib

        # Each arena keeps free memory that no other can use. The default is eight for each core.
        arenas = {_M_ARENA_MAX: max(1, joblib.cpu_count() // 2)}
        for option, value in (_MALLOC_OPTIONS | arenas).items():
            ctypes.CDLL(None).mallopt(option, value)


def keep_memory_small(done: threading.Event) -> None:
    """Keep giving the system the free pages between small, lasting allocations.

    Else a server that keeps a little of each large array would grow without end.
    """
    if platform.libc_ver()[0] == "glibc":
        if _owned:
            ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 4 << 20)
        while not done.wait(_SECONDS_BETWEEN_TRIMS):
            ctypes.CDLL(None).malloc_trim(0)


@contextmanager
def without_boto3_sessions() -> Iterator[None]:
    """Keep rasterio from making boto3 sessions. `S3Dataset` gives GDAL the credentials.

    With AWS keys in the environment it would make one for every array that it warps or burns,
    which takes far longer than the work.
    """
    from rasterio import session

    boto3, session.boto3 = session.boto3, None
    try:
        yield
    finally:
        session.boto3 = boto3


@contextmanager
def more_open_files() -> Iterator[None]:
    """Raise the limit of open files. Each reader keeps hundreds, and the usual limit is 1024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < _OPEN_FILES:
        wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _OPEN_FILES)
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


def in_thread(work: Callable[[], T]) -> Future[T]:
    """Run `work` in a daemon thread.

    On the main thread, Ray Train and Tune would take over Ctrl-C and exit with status 0.
    """
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome


@contextmanager
def alongside(watch: Callable[[threading.Event], None]) -> Iterator[None]:
    """Run `watch` in a thread during the block. It must return once its event is set."""
    thread = threading.Thread(target=watch, args=(done := threading.Event(),), daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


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
