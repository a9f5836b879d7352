"""Launches the training worker in this process."""

import traceback

import torch

from datasets_ingest.errors import GeosemiError
from geosemi.engine.events import CancelledError, OnEvent
from geosemi.engine.failures import GpuMemoryError, WorkerError, cause_of
from geosemi.engine.worker import WorkerJob, run_worker
from geosemi.feed.blocks import ThreadFeed
from geosemi.runtime.log_capture import append_to_log
from geosemi.runtime.openmp import adaptive_spinning


def fit_on_a_worker(on_event: OnEvent, job: WorkerJob) -> None:
    with adaptive_spinning():
        fit(job, on_event, None)


def fit(job: WorkerJob, on_event: OnEvent, log: str | None) -> None:
    """Train on one device. The traceback of an unexpected failure is added to `log`."""
    feed = ThreadFeed(job.work.samples(), workers=1, readers=job.plan.readers)
    device = torch.device("cuda", 0) if job.plan.gpu else torch.device("cpu")
    try:
        run_worker(job, device, feed, on_event)
    except (GeosemiError, CancelledError):
        raise
    except Exception as error:
        if log:
            append_to_log(log, traceback.format_exc().encode())
        else:
            traceback.print_exc()  # which Ray forwards to the run's log
        kind = GpuMemoryError if isinstance(error, torch.OutOfMemoryError) else WorkerError
        raise kind(cause_of(error)) from error
