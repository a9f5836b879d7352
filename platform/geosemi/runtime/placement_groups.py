"""Keeping Ray Train from holding CPUs or GPUs for a run that is dead.

Ray frees a controller's placement group only if that was made before its job ended, or once its
workers have started. A run that is killed while they start meets neither condition.
"""

from typing import Any

import ray
from ray._private.state import state as cluster_state
from ray.core.generated import gcs_pb2
from ray.util.placement_group import PlacementGroup


def placement_groups() -> list[Any]:
    """Those that hold or want resources. Ray's public table does not say whose they are."""
    rows = cluster_state._connect_and_get_accessor().get_placement_group_table()
    groups = map(gcs_pb2.PlacementGroupTableData.FromString, rows)  # type: ignore[attr-defined]
    return [group for group in groups if group.state != group.REMOVED]


def release_abandoned_groups() -> None:
    for group in placement_groups():
        creator = cluster_state.actor_table(group.creator_actor_id.hex())
        if creator.get("State") == "DEAD" and creator["ActorClassName"].endswith("TrainController"):
            identity = ray.PlacementGroupID(group.placement_group_id)
            ray.util.remove_placement_group(PlacementGroup(identity))


def is_orphaned() -> bool:
    """Whether Ray has given this actor or its job up, though its process still runs."""
    context = ray.get_runtime_context()
    ended = {job["JobID"] for job in cluster_state.job_table() if job["IsDead"]}
    state = cluster_state.actor_table(context.get_actor_id()).get("State")
    return state == "DEAD" or context.get_job_id() in ended
