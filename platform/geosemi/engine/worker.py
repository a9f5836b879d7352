"""The training worker, which both engines run: it gives a job its device and its feed."""

import time
from typing import NamedTuple

import torch

from datasets_ingest.schema.manifest import Bands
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
from geosemi.feed.blocks import Feed
from geosemi.inference.classification.card import BandRanges
from geosemi.methods.backend import TorchBackend
from geosemi.runtime.gpus import check_gpu
from geosemi.runtime.resources import TrainPlan
from geosemi.settings import ComputeConfig, Precision
from geosemi.training.checkpoints import Checkpoints
from geosemi.training.job import LoopJob
from geosemi.training.loop import LogRecord

_SECONDS_BETWEEN_PROGRESS = 1


class WorkerJob(NamedTuple):
    work: LoopJob
    plan: TrainPlan
    compute: ComputeConfig
    precision: Precision
    checkpoints: Checkpoints
    samples: str  # the folder for pictures of generated samples


def run_worker(job: WorkerJob, device: torch.device, feed: Feed, emit: OnEvent) -> None:
    """Train from the latest checkpoint to the last step.

    Only rank 0 calls `emit`. If that raises CancelledError, all workers raise it together.
    """
    work, config = job.work, job.work.loop
    torch.set_num_threads(job.plan.threads)
    if job.plan.gpu:
        check_gpu(device.index or 0)
    backend = TorchBackend(device, job.precision, job.compute.compile)
    backend.compresses_gradients = job.compute.compress_gradients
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
        validated = step % config.val_every == 0 or step == config.steps
        if validated and backend.rank == 0 and (drawn := loop.method.samples()) is not None:
            uris.write_bytes(sample_picture(job.samples, step), _draw(drawn, work.data.bands))
        if record or time.monotonic() > last_progress + _SECONDS_BETWEEN_PROGRESS:
            report(Stepped(step, record.values if record else None))
            last_progress = time.monotonic()
        # Several workers can agree to stop only where they wait for each other anyway.
        if (record or backend.workers == 1) and backend.sum(torch.tensor(int(cancelled))):
            raise CancelledError

    loop = work.start(backend)
    if state := job.checkpoints.load_latest(lambda uri: report(DamagedCheckpoint(uri))):
        loop.load_state_dict(state)
    del state
    history = [(step, values) for step, values in loop.history]
    precision = str(backend.dtype).removeprefix("torch.")
    report(Started(loop.step, config.steps, history, precision))

    work.run(
        loop, feed.batches(backend.rank, range(loop.step, config.steps)), job.checkpoints, on_step
    )


def _draw(samples: torch.Tensor, bands: Bands) -> bytes:
    """Draw normalised patches, which run from -1 to 1."""
    from geosemi.figures.patches import draw_grid  # few workers need Matplotlib

    ranges = BandRanges(names=bands.names, low=[-1] * len(bands.names), high=[1] * len(bands.names))
    return draw_grid(ranges.picture(samples.float().numpy()))
