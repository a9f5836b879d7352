"""Launches the training workers with Ray Train, and passes their events on."""

import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any, TypeVar

import ray
from ray.exceptions import RayActorError
from ray.train import FailureConfig, RunConfig, ScalingConfig
from ray.train.torch import TorchTrainer, get_device
from ray.util.queue import Empty, Queue

from geosemi.engine.events import CancelledError, Event, Failed, Idle, OnEvent
from geosemi.engine.worker import WorkerError, WorkerJob, cause_of, run_worker
from geosemi.feed.ray_data import RayDataFeed
from geosemi.process import take_over_process
from geosemi.runtime import ray_compat
from geosemi.runtime.openmp import adaptive_spinning
from geosemi.runtime.ray_executor import driver_queue
from geosemi.training.loop import DivergedError

T = TypeVar("T")
_SECONDS_TO_STOP = 20


def fit(job: WorkerJob, on_event: OnEvent) -> None:
    """Train on the plan's workers, and restart them when they fail."""
    while True:
        reached = max(job.checkpoints.steps(), default=0)
        try:
            return _attempt(job, on_event)
        except WorkerError:
            # Ray counts all failures, and a long run on spot instances has any number of them.
            advanced = max(job.checkpoints.steps(), default=0) > reached
            if not (advanced and job.task.config.compute.max_restarts):
                raise


def _attempt(job: WorkerJob, on_event: OnEvent) -> None:
    cause = None
    with driver_queue() as events, tempfile.TemporaryDirectory(prefix="geosemi-") as scratch:
        outcome = in_thread(_make_trainer(job, events, scratch).fit)
        try:
            while not (outcome.done() and events.empty()):
                try:
                    event = events.get(timeout=1)
                except Empty:
                    event = Idle()
                if not isinstance(event, Failed):
                    on_event(event)
                elif event.diverged:
                    raise DivergedError(event.cause)
                else:
                    cause = cause or event.cause
        except (CancelledError, DivergedError):
            events.shutdown(force=True)  # which stops the workers
            wait([outcome], _SECONDS_TO_STOP)  # so that Ray Train releases its resources
            raise
    if error := outcome.exception():
        raise WorkerError(cause or "a worker process died, perhaps for lack of memory.") from error


def _make_trainer(job: WorkerJob, events: Queue, scratch: str) -> TorchTrainer:
    # In the object store: Ray Train would copy the initial weights into every call.
    plan, shared = job.plan, ray.put((job, ray_compat.data_callbacks() or ()))
    return TorchTrainer(
        lambda: _run_on_worker(shared, events),
        scaling_config=ScalingConfig(
            num_workers=plan.workers,
            use_gpu=plan.gpu,
            resources_per_worker={"CPU": plan.worker_cpus} | ({"GPU": 1} if plan.gpu else {}),
            placement_strategy="PACK" if plan.gpu else "SPREAD",
        ),
        run_config=RunConfig(
            storage_path=scratch,  # no worker writes there: the checkpoints are ours
            failure_config=FailureConfig(max_failures=job.task.config.compute.max_restarts),
            callbacks=ray_compat.train_callbacks(),
        ),
    )


def _run_on_worker(shared: Any, events: Queue) -> None:
    def emit(event: Event) -> None:
        try:
            events.put(event)
        except RayActorError:
            raise CancelledError from None

    take_over_process()
    with adaptive_spinning(), suppress(RayActorError):  # the queue is gone, and so is the driver
        events.empty()
        try:
            job, callbacks = ray.get(shared)
            plan, source = job.plan, job.task.samples()
            feed = RayDataFeed(source, plan.workers, plan.readers, plan.reader_cpus, callbacks)
            run_worker(job, get_device(), feed, emit)
        except CancelledError:
            return
        except DivergedError as error:
            events.put(Failed(str(error), diverged=True))
        except Exception as error:
            events.put(Failed(cause_of(error)))
            raise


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
