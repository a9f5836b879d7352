"""Telling the user when the cluster cannot place our work yet."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import ray

from geosemi.runtime.ray_compat import has_unplaced_requests, release_abandoned_groups

logger = logging.getLogger(__name__)


def describe_free_resources() -> str:
    free, total = ray.available_resources(), ray.cluster_resources()
    counts = [
        f"{free.get(kind, 0):g} of {total.get(kind, 0):g} {kind}s"
        for kind in ("CPU", "GPU")
        if kind in total
    ]
    return " and ".join(counts) or "no CPUs"


@contextmanager
def explain_waiting(seconds: float = 20) -> Iterator[None]:
    """Tell the user, for as long as the cluster has requests that it cannot place."""
    done = threading.Event()

    def watch() -> None:
        waited_before, pause = False, seconds
        while not done.wait(pause):
            waiting = bool(has_unplaced_requests())
            if waiting:
                release_abandoned_groups()
            if waiting and waited_before:
                logger.info(
                    f"Waiting for the Ray cluster, where {describe_free_resources()} are free. "
                    "Other jobs hold the rest, or nodes are starting: see `ray status`."
                )
            pause = min(2 * pause, 120) if waiting and waited_before else seconds / 2
            waited_before = waiting

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
