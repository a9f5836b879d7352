"""Telling the user when the cluster cannot place our work yet."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import ray
from ray._private.state import state as cluster_state
from ray.autoscaler.v2.sdk import get_cluster_status

from geosemi.console import Terminal
from geosemi.runtime.placement_groups import placement_groups, release_abandoned_groups


def describe_free_resources() -> str:
    free, total = ray.available_resources(), ray.cluster_resources()
    counts = [
        f"{free.get(kind, 0):g} of {total.get(kind, 0):g} {kind}s"
        for kind in ("CPU", "GPU")
        if kind in total
    ]
    return " and ".join(counts) or "no CPUs"


@contextmanager
def explain_waiting(terminal: Terminal, seconds: float = 20) -> Iterator[None]:
    """Say so, for as long as the cluster has requests that it cannot place."""
    done = threading.Event()

    def watch() -> None:
        waited_before, pause = False, seconds
        while not done.wait(pause):
            waiting = has_unplaced_requests()
            if waiting:
                release_abandoned_groups()
            if waiting and waited_before:
                terminal.say(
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


def has_unplaced_requests() -> bool:
    context = ray.get_runtime_context()
    demand = get_cluster_status(context.gcs_address).resource_demands
    if not (demand.placement_group_demand or demand.ray_task_actor_demand):
        return False  # an actor that is pending has its resources, and is only starting
    job = context.get_job_id()
    groups = [group for group in placement_groups() if group.creator_job_id.hex() == job]
    actors = cluster_state.actor_table(None, job_id=ray.JobID.from_hex(job)).values()
    return any(group.state == group.PENDING for group in groups) or any(
        actor["State"] == "PENDING_CREATION" for actor in actors
    )
