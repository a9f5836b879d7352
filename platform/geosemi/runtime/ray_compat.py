"""Every use of Ray's private API. Where a part of it is missing, we do without it and say so."""

import logging
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import ray

logger = logging.getLogger(__name__)

Arguments = ParamSpec("Arguments")
T = TypeVar("T")
_SECONDS_PER_ROUND, _LONGEST_ROUND = 0.02, 0.25
_reported: set[str] = set()

_CONTROLLERS = "geosemi-controllers"  # a namespace in the cluster's key-value store


def _optional(
    consequence: str,
) -> Callable[[Callable[Arguments, T]], Callable[Arguments, T | None]]:
    """Make a function return None, with one warning, if Ray lacks what it uses."""

    def decorate(function: Callable[Arguments, T]) -> Callable[Arguments, T | None]:
        @wraps(function)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> T | None:
            try:
                return function(*args, **kwargs)
            except (ImportError, AttributeError) as error:
                if consequence not in _reported:
                    _reported.add(consequence)
                    logger.warning(f"With Ray {ray.__version__}, {consequence} ({error}).")
                return None

        return call

    return decorate


@_optional("the node may use an outward address in place of 127.0.0.1")
def stay_on_loopback(stack: ExitStack) -> None:
    """Switch off Ray's multi-node mode, which it has read from the environment at import."""
    from ray._private import ray_constants

    stack.callback(setattr, ray_constants, "ENABLE_RAY_CLUSTER", ray_constants.ENABLE_RAY_CLUSTER)
    ray_constants.ENABLE_RAY_CLUSTER = False


@_optional("this process cannot start Ray twice unless RAY_AUTH_TOKEN is set")
def forget_auth_token() -> None:
    """Clear the token that Ray caches for the life of the process."""
    from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

    AuthenticationTokenLoader.instance().reset_cache()


def _cluster_state() -> Any:
    from ray._private.state import state

    return state


def _placement_groups() -> list[Any]:
    """List the groups that hold or want resources. Ray's public table does not name the owners."""
    from ray.core.generated import gcs_pb2

    rows = _cluster_state()._connect_and_get_accessor().get_placement_group_table()
    groups = map(gcs_pb2.PlacementGroupTableData.FromString, rows)  # type: ignore[attr-defined]
    return [group for group in groups if group.state != group.REMOVED]


@_optional("geosemi cannot say when it is waiting for resources")
def has_unplaced_requests() -> bool:
    """Tell whether this job has an actor or a placement group that the cluster cannot place."""
    from ray.autoscaler.v2.sdk import get_cluster_status

    context = ray.get_runtime_context()
    demand = get_cluster_status(context.gcs_address).resource_demands
    if not (demand.placement_group_demand or demand.ray_task_actor_demand):
        return False  # an actor that is pending has its resources, and is only starting
    job = context.get_job_id()
    groups = [group for group in _placement_groups() if group.creator_job_id.hex() == job]
    actors = _cluster_state().actor_table(None, job_id=ray.JobID.from_hex(job)).values()
    return any(group.state == group.PENDING for group in groups) or any(
        actor["State"] == "PENDING_CREATION" for actor in actors
    )


@_optional(_KEPT := "a killed run may keep its CPUs or GPUs reserved")
def mark_as_ours() -> None:
    """Record that the calling actor is geosemi's, whose groups may be removed once it dies."""
    from ray.experimental.internal_kv import _internal_kv_put

    _internal_kv_put(str(ray.get_runtime_context().get_actor_id()), b"", namespace=_CONTROLLERS)


@_optional(_KEPT)
def release_abandoned_groups() -> None:
    """Remove the placement groups of geosemi's dead Ray Train controllers.

    Ray frees such a group only if it was made before its job ended, or once its workers have
    started. A run that is killed while they start meets neither condition.
    """
    from ray.experimental.internal_kv import _internal_kv_exists
    from ray.util.placement_group import PlacementGroup

    for group in _placement_groups():
        creator = group.creator_actor_id.hex()
        is_ours = _internal_kv_exists(creator, namespace=_CONTROLLERS)
        if is_ours and _cluster_state().actor_table(creator).get("State") == "DEAD":
            identity = ray.PlacementGroupID(group.placement_group_id)
            ray.util.remove_placement_group(PlacementGroup(identity))


@_optional("Ray Train may start workers for a run that has been killed")
def _is_orphaned() -> bool:
    """Tell whether Ray has given up this actor or its job, though its process still runs."""
    context, state = ray.get_runtime_context(), _cluster_state()
    ended = {job["JobID"] for job in state.job_table() if job["IsDead"]}
    is_dead = state.actor_table(context.get_actor_id()).get("State") == "DEAD"
    return is_dead or context.get_job_id() in ended


@_optional("Ray Train may start workers for a run that has been killed")
def train_callbacks() -> list[Any]:
    """Return a Ray Train callback that starts no workers once the driver is gone."""
    from ray.train.v2._internal.execution.callback import WorkerGroupCallback

    class AbortIfOrphaned(WorkerGroupCallback):
        def before_worker_group_start(self, worker_group_context: object) -> None:
            mark_as_ours()
            if _is_orphaned():
                raise RuntimeError("The command that started this run has ended.")

    return [AbortIfOrphaned()]


@_optional(_UNPACED := "Ray Data's scheduler may slow training down")
def data_callbacks() -> list[type]:
    """Return a Ray Data callback that slows its scheduler down once the readers are ahead.

    By default the scheduler lets a finished reader idle for up to 0.1 s, and spins when none is
    running. It lives in the training process, where that takes a core and the interpreter lock.
    """
    from ray.data._internal.execution import streaming_executor_state
    from ray.data._internal.execution.execution_callback import ExecutionCallback

    class SchedulerPacing(ExecutionCallback):
        _last_round = 0.0

        def before_execution_starts(self, executor: object) -> None:
            streaming_executor_state.WAIT_FOR_TASK_COMPLETION_TIMEOUT_S = _SECONDS_PER_ROUND

        def on_execution_step(self, executor: object) -> None:
            ready = _ready_blocks(executor) or 0
            length = min(_LONGEST_ROUND, _SECONDS_PER_ROUND * ready**2 + 0.002)
            time.sleep(max(0.0, self._last_round + length - time.monotonic()))
            self._last_round = time.monotonic()

    return [SchedulerPacing]


@_optional(_UNPACED)
def _ready_blocks(executor: Any) -> int:
    return len(executor._output_node[1].output_queue)
