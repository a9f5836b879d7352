"""Launching Ray Train, and hearing from its workers."""

import tempfile
import threading
from collections.abc import Callable, Generator
from concurrent.futures import Future, wait
from typing import Any, TypeVar

import ray
from ray.train import FailureConfig, RunConfig, ScalingConfig
from ray.train.torch import TorchTrainer
from ray.train.v2._internal.execution.callback import WorkerGroupCallback
from ray.util.queue import Empty

from datasets_ingest.errors import GeosemiError
from geosemi.engine.task import Task
from geosemi.engine.worker import WorkerJob
from geosemi.runtime.events import event_queue
from geosemi.runtime.placement_groups import is_orphaned
from geosemi.runtime.resources import TrainPlan
from geosemi.training.checkpoints import Checkpoints
from geosemi.training.loop import DivergedError

Event = tuple[str, Any]  # a kind, and its payload
T = TypeVar("T")

_SECONDS_TO_STOP = 20


class WorkerError(GeosemiError):
    """The workers failed more often than they may be restarted."""


def fit(
    task: Task, plan: TrainPlan, checkpoints: Checkpoints, samples: str | None = None
) -> Generator[Event, None, None]:
    """Train from the latest checkpoint to the last step. Closing the generator stops the workers.

    It yields `quiet` for each second without news. Pictures of samples go to the folder `samples`.
    """
    while True:
        reached = max(checkpoints.steps(), default=0)
        try:
            return (yield from _attempt(task, plan, checkpoints, samples))
        except WorkerError:
            # Ray counts all failures, and a long run on spot instances has any number of them.
            advanced = max(checkpoints.steps(), default=0) > reached
            if not (advanced and task.config.compute.max_restarts):
                raise


def _attempt(
    task: Task, plan: TrainPlan, checkpoints: Checkpoints, samples: str | None
) -> Generator[Event, None, None]:
    cause = None
    with event_queue() as events, tempfile.TemporaryDirectory(prefix="geosemi-") as scratch:
        job = WorkerJob(ray.put(task), plan, checkpoints, samples, events)
        outcome = in_thread(_trainer(job, scratch, task.config.compute.max_restarts).fit)
        try:
            while not (outcome.done() and events.empty()):
                try:
                    kind, payload = events.get(timeout=1)
                except Empty:
                    kind, payload = "quiet", None
                if kind == "diverged":
                    raise DivergedError(payload)
                if kind == "failed":
                    cause = cause or payload
                yield kind, payload
        except (GeneratorExit, DivergedError):
            events.shutdown(force=True)
            wait([outcome], _SECONDS_TO_STOP)  # so that Ray Train hands back what it holds
            raise
    if error := outcome.exception():
        raise WorkerError(cause or "a worker process died, perhaps for lack of memory.") from error


def in_thread(work: Callable[[], T]) -> Future[T]:
    """On the main thread, Ray Train and Tune would take over Ctrl-C and exit with status 0."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome


def _trainer(job: WorkerJob, scratch: str, max_restarts: int) -> TorchTrainer:
    class AbortIfOrphaned(WorkerGroupCallback):  # local, so the controller need not import us
        def before_worker_group_start(self, worker_group_context: object) -> None:
            if is_orphaned():
                raise RuntimeError("The command that started this run has ended.")

    plan = job.plan
    return TorchTrainer(
        lambda: job.run(),
        scaling_config=ScalingConfig(
            num_workers=plan.workers,
            use_gpu=plan.gpu,
            resources_per_worker={"CPU": plan.worker_cpus} | ({"GPU": 1} if plan.gpu else {}),
            placement_strategy="PACK" if plan.gpu else "SPREAD",
        ),
        run_config=RunConfig(
            storage_path=scratch,  # no worker writes there: the checkpoints are ours
            failure_config=FailureConfig(max_failures=max_restarts),
            callbacks=[AbortIfOrphaned()],  # type: ignore[list-item]
        ),
    )
