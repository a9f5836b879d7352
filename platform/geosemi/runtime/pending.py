"""Telling the user when the cluster cannot place our work yet."""

import logging
import threading
from contextlib import AbstractContextManager

import ray

from geosemi.process import alongside
from geosemi.runtime.ray_compat import has_unplaced_requests, release_abandoned_groups

logger = logging.getLogger(__name__)


_PATIENCE = 20.0  # seconds


def describe_free_resources() -> str:
    free, total = ray.available_resources(), ray.cluster_resources()
    counts = [
        f"{free.get(kind, 0):g} of {total.get(kind, 0):g} {kind}s"
        for kind in ("CPU", "GPU")
        if kind in total
    ]
    return " and ".join(counts) or "no CPUs"


def explain_waiting() -> AbstractContextManager[None]:
    """Tell the user, for as long as the cluster has requests that it cannot place."""

    def watch(done: threading.Event) -> None:
        waited_before, pause = False, _PATIENCE
        while not done.wait(pause):
            waiting = bool(has_unplaced_requests())
            if waiting:
                release_abandoned_groups()
            if waiting and waited_before:
                logger.info(
                    f"Waiting for the Ray cluster, where {describe_free_resources()} are free. "
                    "Other jobs hold the rest, or nodes are starting: see `ray status`."
                )
            pause = min(2 * pause, 120) if waiting and waited_before else _PATIENCE / 2
            waited_before = waiting

    return alongside(watch)
