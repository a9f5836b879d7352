"""What each Ray Train worker runs: it puts the feed, the method and the loop together."""

import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import ray.train.torch
import torch
from ray.exceptions import RayActorError
from ray.util.queue import Queue

from datasets_ingest.errors import GeosemiError
from geosemi.feed.stream import Feed
from geosemi.nets.inputs import Normaliser
from geosemi.training.backend import TorchBackend
from geosemi.training.batches import device_batches
from geosemi.training.checkpoints import Checkpoints
from geosemi.training.loop import DivergedError, Loop, Row
from geosemi.workflows.assignment import Assignment
from geosemi.workflows.resources import TrainPlan

_SECONDS_BETWEEN_PROGRESS = 1


@dataclass(frozen=True)
class WorkerJob:
    """Its events are (kind, payload)."""

    assignment: Any  # in the object store: Ray Train would copy its weights into every call
    plan: TrainPlan
    checkpoints: Checkpoints
    events: Queue

    def run(self) -> None:
        with suppress(RayActorError):  # the queue is gone: the driver has given up
            self.events.empty()
            try:
                self._train()
            except DivergedError as error:
                self.events.put(("diverged", str(error)))
            except Exception as error:
                self.events.put(("failed", _cause(error)))
                raise

    def _train(self) -> None:
        assignment: Assignment = ray.get(self.assignment)
        config, plan = assignment.config, self.plan
        torch.set_num_threads(plan.threads)  # Ray sets OMP_NUM_THREADS from the CPUs reserved
        backend = TorchBackend(ray.train.torch.get_device(), config.predict.precision)
        last_progress = 0.0

        def tell(kind: str, payload: object) -> None:
            if backend.rank == 0:
                self.events.put((kind, payload))

        def on_step(step: int, row: Row | None) -> None:
            nonlocal last_progress
            if row or time.monotonic() > last_progress + _SECONDS_BETWEEN_PROGRESS:
                tell("step", (step, row and row.values))
                last_progress = time.monotonic()

        torch.manual_seed(config.feed.seed)
        loop = Loop(assignment.make_method(backend), backend, config.loop, config.feed.seed)
        if state := self.checkpoints.load_latest(lambda uri: tell("damaged", uri)):
            loop.load_state_dict(state)
        del state
        history = [tuple(row) for row in loop.history]
        tell("started", (loop.step, history, str(backend.dtype).removeprefix("torch.")))

        normalise = Normaliser(assignment.start.bands, backend.device)
        feed = Feed(assignment.samples(), plan.workers, plan.readers, plan.reader_cpus)
        raw_batches = feed.batches(backend.rank, range(loop.step, config.loop.steps))
        batches = device_batches(raw_batches, normalise, backend.device)
        loop.run(batches, assignment.make_validator(backend, normalise), self.checkpoints, on_step)


def _cause(error: BaseException) -> str:
    """One line. Ray wraps what a reader raised in errors of its own."""
    link: BaseException | None = error
    while link is not None:
        if type(link) is GeosemiError:
            return str(link)
        error, link = link, getattr(link, "cause", None) or link.__cause__
    hint = " Raise --accumulate." if isinstance(error, torch.OutOfMemoryError) else ""
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}{hint}"
