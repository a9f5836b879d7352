"""Stops OpenMP's threads from spin-waiting while other work competes for the CPUs.

After each operation, a thread of libgomp spins for milliseconds before it sleeps. On an idle
machine that is fastest. On a busy one it takes the CPU from the thread that it waits for, and
training runs many times slower. GOMP_SPINCOUNT is read only when torch is imported. But libgomp
also spins only briefly while it has more threads than CPUs, so a spare team of sleeping threads
switches spinning off at any time. The working threads, and with them all results, stay the same.
"""

import ctypes
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from geosemi.process import alongside

_SECONDS_BETWEEN_CHECKS = 0.5
_BUSY = 0.15  # threads that are waiting for a CPU, on average


def adaptive_spinning() -> AbstractContextManager[None]:
    """Let OpenMP spin only while this process gets the CPUs that it asks for."""
    return alongside(_monitor)


@contextmanager
def spinning_off() -> Iterator[None]:
    """Hold the spare team. It does nothing where torch has another OpenMP, as on macOS."""
    with ThreadPoolExecutor(1) as owner:  # a team lives as long as the thread that started it
        with suppress(OSError):
            start_team = ctypes.CDLL("libgomp.so.1", os.RTLD_NOLOAD).GOMP_parallel
            size, no_work = len(os.sched_getaffinity(0)) + 1, ctypes.CDLL(None).getpid
            owner.submit(start_team, no_work, None, size, 0).result()
        yield


def _monitor(done: threading.Event) -> None:
    def stays(busy: bool) -> bool:
        before = _seconds_waited()
        if done.wait(_SECONDS_BETWEEN_CHECKS):
            return False
        after = _seconds_waited()
        waited = sum(after[thread] - before[thread] for thread in after.keys() & before.keys())
        # Where the kernel keeps no such count, a slow machine is the greater risk.
        return busy == (not after or waited > _BUSY * _SECONDS_BETWEEN_CHECKS)

    while not done.is_set():
        with spinning_off():
            while stays(busy=True):
                pass
        while stays(busy=False):
            pass


def _seconds_waited() -> dict[Path, float]:
    """Read how long each of this process's threads has been runnable without a CPU."""
    waited = {}
    for thread in Path("/proc/self/task").glob("*"):
        with suppress(OSError):  # it has just ended
            waited[thread] = int((thread / "schedstat").read_text().split()[1]) / 1e9
    return waited
