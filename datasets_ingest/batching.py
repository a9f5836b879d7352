"""Helpers for working through sequences in batches."""

import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from threading import current_thread, main_thread
from typing import Any, TypeVar

T = TypeVar("T")
# Like the built-in map, but it may run jobs elsewhere and yield their results in any order.
MapJobs = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]


def batched(items: Any, size: int) -> list[Any]:
    """Cut a sequence or array into slices of at most `size` items."""
    return [items[start : start + size] for start in range(0, len(items), size)]


def lookahead(items: Iterable[T], count: int) -> Iterator[T]:
    """Yield each item only once `count` later ones have been produced."""
    waiting: deque[T] = deque()
    for item in items:
        waiting.append(item)
        if len(waiting) > count:
            yield waiting.popleft()
    yield from waiting


@contextmanager
def thread_pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    """Open a pool that drops its waiting work on exit, and leaves the warning filters as they were.

    rasterio's warper turns all warnings off and on again, so two threads can leave them off.
    """
    pool = ThreadPoolExecutor(threads)
    with warnings.catch_warnings() if current_thread() is main_thread() else nullcontext():
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)
