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
from datasets_ingest.storage import uris
from geosemi.artifacts.run_dir import sample_picture
from geosemi.engine.task import Task
from geosemi.feed.ray_data import Feed
from geosemi.nets.inputs import Normaliser
from geosemi.runtime.resources import TrainPlan
from geosemi.training.backend import TorchBackend
from geosemi.training.batches import device_batches
from geosemi.training.checkpoints import Checkpoints
from geosemi.training.loop import DivergedError, LogRecord, Loop

_SECONDS_BETWEEN_PROGRESS = 1


class _AbandonedError(Exception):
    """All workers raise it together."""


@dataclass(frozen=True)
class WorkerJob:
    """Its events are (kind, payload). Once their queue is gone, the workers stop."""

    task: Any  # in the object store: Ray Train would copy its weights into every call
    plan: TrainPlan
    checkpoints: Checkpoints
    samples: str | None  # a folder
    events: Queue

    def run(self) -> None:
        with suppress(RayActorError):
            self.events.empty()
            try:
                self._train()
            except _AbandonedError:
                return
            except DivergedError as error:
                self.events.put(("diverged", str(error)))
            except Exception as error:
                self.events.put(("failed", cause_of(error)))
                raise

    def _train(self) -> None:
        task: Task = ray.get(self.task)
        config, plan = task.config, self.plan
        torch.set_num_threads(plan.threads)  # Ray sets OMP_NUM_THREADS from the CPUs reserved
        device = ray.train.torch.get_device()
        backend = TorchBackend(device, config.predict.precision, config.compute.compile)
        last_progress, abandoned, alone = 0.0, False, backend.workers == 1

        def tell(kind: str, payload: object) -> None:
            nonlocal abandoned
            try:
                if backend.rank == 0:
                    self.events.put((kind, payload))
            except RayActorError:
                abandoned = True

        def on_step(step: int, row: LogRecord | None) -> None:
            nonlocal last_progress
            validated = step % config.loop.val_every == 0 or step == config.loop.steps
            shows = validated and backend.rank == 0
            if shows and self.samples and (picture := task.draw_samples(method)):
                uris.write_bytes(sample_picture(self.samples, step), picture)
            if row or time.monotonic() > last_progress + _SECONDS_BETWEEN_PROGRESS:
                tell("step", (step, row and row.values))
                last_progress = time.monotonic()
            # Several workers can agree to stop only where they wait for each other anyway.
            if backend.sum(torch.tensor(int(abandoned))) if row else abandoned and alone:
                raise _AbandonedError

        torch.manual_seed(config.feed.seed)
        method = task.make_method(backend)
        loop = Loop(method, backend, config.loop, config.feed.seed)
        if state := self.checkpoints.load_latest(lambda uri: tell("damaged", uri)):
            loop.load_state_dict(state)
        del state
        history = [tuple(row) for row in loop.history]
        tell("started", (loop.step, history, str(backend.dtype).removeprefix("torch.")))

        normalise = Normaliser(task.start.bands, backend.device)
        feed = Feed(task.samples(), plan.workers, plan.readers, plan.reader_cpus)
        raw_batches = feed.batches(backend.rank, range(loop.step, config.loop.steps))
        batches = device_batches(raw_batches, normalise, backend.device)
        loop.run(batches, task.make_validator(backend, normalise), self.checkpoints, on_step)


def cause_of(error: BaseException) -> str:
    """One line. Ray wraps what a reader raised in errors of its own."""
    link: BaseException | None = error
    while link is not None:
        if type(link) is GeosemiError:
            return str(link)
        error, link = link, getattr(link, "cause", None) or link.__cause__
    hint = " Raise --accumulate." if isinstance(error, torch.OutOfMemoryError) else ""
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}{hint}"
