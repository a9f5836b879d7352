"""The training worker, which both engines run: it joins the feed, the method and the loop."""

import time
from contextlib import closing
from typing import NamedTuple

import torch

from datasets_ingest.storage import uris
from geosemi.artifacts.run_dir import sample_picture
from geosemi.engine.events import (
    CancelledError,
    DamagedCheckpoint,
    Event,
    OnEvent,
    Started,
    Stepped,
)
from geosemi.engine.task import Task
from geosemi.feed.blocks import Feed
from geosemi.nets.inputs import Normaliser
from geosemi.runtime.gpus import check_gpu
from geosemi.runtime.resources import TrainPlan
from geosemi.training.backend import TorchBackend
from geosemi.training.batches import device_batches
from geosemi.training.checkpoints import Checkpoints
from geosemi.training.loop import LogRecord, Loop

_SECONDS_BETWEEN_PROGRESS = 1


class WorkerJob(NamedTuple):
    task: Task
    plan: TrainPlan
    checkpoints: Checkpoints
    samples: str  # the folder for pictures of generated samples


def run_worker(job: WorkerJob, device: torch.device, feed: Feed, emit: OnEvent) -> None:
    """Train from the latest checkpoint to the last step.

    Only rank 0 calls `emit`. If that raises CancelledError, all workers raise it together.
    """
    task, config = job.task, job.task.config
    torch.set_num_threads(job.plan.threads)
    if job.plan.gpu:
        check_gpu(device.index or 0)
    backend = TorchBackend(device, config.predict.precision, config.compute.compile)
    backend.compresses_gradients = config.compute.compress_gradients
    last_progress, cancelled = 0.0, False

    def report(event: Event) -> None:
        nonlocal cancelled
        try:
            if backend.rank == 0:
                emit(event)
        except CancelledError:
            cancelled = True

    def on_step(step: int, record: LogRecord | None) -> None:
        nonlocal last_progress
        validated = step % config.loop.val_every == 0 or step == config.loop.steps
        if validated and backend.rank == 0 and (picture := task.draw_samples(method)):
            uris.write_bytes(sample_picture(job.samples, step), picture)
        if record or time.monotonic() > last_progress + _SECONDS_BETWEEN_PROGRESS:
            report(Stepped(step, record.values if record else None))
            last_progress = time.monotonic()
        # Several workers can agree to stop only where they wait for each other anyway.
        if (record or backend.workers == 1) and backend.sum(torch.tensor(int(cancelled))):
            raise CancelledError

    torch.manual_seed(config.feed.seed)
    method = task.make_method(backend)
    loop = Loop(method, backend, config.loop, config.feed.seed)
    if state := job.checkpoints.load_latest(lambda uri: report(DamagedCheckpoint(uri))):
        loop.load_state_dict(state)
    del state
    history = [(step, values) for step, values in loop.history]
    precision = str(backend.dtype).removeprefix("torch.")
    report(Started(loop.step, config.loop.steps, history, precision))

    normalise = Normaliser(task.start.bands, device)
    raw_batches = feed.batches(backend.rank, range(loop.step, config.loop.steps))
    with closing(device_batches(raw_batches, normalise, device)) as batches:
        loop.run(batches, task.make_validator(backend, normalise), job.checkpoints, on_step)
