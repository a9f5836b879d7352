"""Launches the training workers with Ray Train, and passes their events on."""

import tempfile
from concurrent.futures import wait
from contextlib import suppress
from dataclasses import replace
from typing import Any

import ray
import torch
from ray.exceptions import RayActorError
from ray.train import FailureConfig, RunConfig, UserCallback
from ray.train.torch import TorchTrainer, get_device
from ray.util.queue import Empty, Queue

from geosemi.engine.events import CancelledError, Event, Failed, Idle, OnEvent, Started
from geosemi.engine.failures import DIED, GpuMemoryError, WorkerError, cause_of, first_cause
from geosemi.engine.worker import WorkerJob, run_worker
from geosemi.feed.ray_data import RayDataFeed
from geosemi.process import in_thread, take_over_process
from geosemi.runtime import ray_compat
from geosemi.runtime.collectives import scaling_for
from geosemi.runtime.openmp import adaptive_spinning
from geosemi.runtime.ray_executor import driver_queue
from geosemi.training.loop import DivergedError

_SECONDS_TO_STOP = 20


def fit(job: WorkerJob, on_event: OnEvent) -> None:
    """Train on the plan's workers, and restart them when they fail."""
    causes: list[str] = []
    while True:
        reached = max(job.checkpoints.steps(), default=0)
        try:
            return _attempt(job, on_event, causes)
        except GpuMemoryError:
            raise
        except WorkerError:
            # Ray counts all failures, and a long run on spot instances has any number of them.
            advanced = max(job.checkpoints.steps(), default=0) > reached
            if not (advanced and job.compute.max_restarts):
                raise


def _attempt(job: WorkerJob, on_event: OnEvent, causes: list[str]) -> None:
    """Run Ray Train once. `causes` collects the workers' failures since they last started."""
    with driver_queue() as events, tempfile.TemporaryDirectory(prefix="geosemi-") as scratch:
        outcome = in_thread(_make_trainer(job, events, scratch).fit)
        try:
            while not (outcome.done() and events.empty()):
                try:
                    event = events.get(timeout=1)
                except Empty:
                    event = Idle()
                match event:
                    case Failed(cause, "diverged"):
                        raise DivergedError(cause)
                    case Failed(cause, "out of memory"):
                        raise GpuMemoryError(cause)
                    case Failed(cause):
                        causes.append(cause)
                    case Started():
                        on_event(replace(event, restart_cause=first_cause(causes)))
                        causes.clear()
                    case _:
                        on_event(event)
        except (CancelledError, DivergedError, GpuMemoryError):
            events.shutdown(force=True)  # which stops the workers
            wait([outcome], _SECONDS_TO_STOP)  # so that Ray Train releases its resources
            raise
    if error := outcome.exception():
        raise WorkerError(first_cause(causes) or cause_of(error)) from error


class _ReportDeaths(UserCallback):
    """Reports the workers that died, and so could not say why."""

    def __init__(self, events: Queue) -> None:
        self._events = events

    def after_exception(self, run_context: Any, worker_exceptions: dict[int, Exception]) -> None:
        if DIED in map(cause_of, worker_exceptions.values()):
            with suppress(RayActorError):
                self._events.put(Failed(DIED))


def _make_trainer(job: WorkerJob, events: Queue, scratch: str) -> TorchTrainer:
    # In the object store: Ray Train would copy the initial weights into every call.
    plan, shared = job.plan, ray.put((job, ray_compat.data_callbacks() or ()))
    callbacks: list[Any] = [_ReportDeaths(events), *(ray_compat.train_callbacks() or ())]
    return TorchTrainer(
        lambda: _run_on_worker(shared, events),
        scaling_config=scaling_for(plan),
        run_config=RunConfig(
            storage_path=scratch,  # no worker writes there: the checkpoints are ours
            failure_config=FailureConfig(max_failures=job.compute.max_restarts),
            callbacks=callbacks,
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
            plan, source = job.plan, job.work.samples()
            feed = RayDataFeed(source, plan.workers, plan.readers, plan.reader_cpus, callbacks)
            run_worker(job, get_device(), feed, emit)
        except CancelledError:
            return
        except DivergedError as error:
            events.put(Failed(str(error), "diverged"))
        except Exception as error:
            is_full = isinstance(error, torch.OutOfMemoryError)
            events.put(Failed(cause_of(error), "out of memory" if is_full else None))
            raise
