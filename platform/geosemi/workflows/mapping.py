"""Running a model over whole scenes, spread over the cluster."""

import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import torch
from ray.exceptions import RayActorError
from ray.util.queue import Queue

from datasets_ingest.parallel import map_on_cluster
from geosemi.inference.maps import MapJob, map_scene
from geosemi.inference.model import Model
from geosemi.inference.sliding import PredictConfig, SlidingWindows
from geosemi.metrics.segmentation import Confusion
from geosemi.settings import DeviceConfig
from geosemi.workflows.events import event_queue
from geosemi.workflows.resources import Capacity, PredictPlan
from geosemi.workflows.terminal import Advance, Terminal

_SECONDS_BETWEEN_REPORTS = 2


@dataclass
class _Mapper:
    model: Model
    config: PredictConfig
    plan: PredictPlan
    events: Queue  # of (image, share done)

    @cached_property
    def _windows(self) -> SlidingWindows:
        # One thread a batch, so that no sum's order depends on how many workers share the CPUs.
        torch.set_num_threads(1)
        device = torch.device("cuda" if self.plan.gpu else "cpu")
        return self.model.sliding(self.config, device, self.plan.threads)

    def __call__(self, job: MapJob) -> dict[str, Confusion]:
        last_report = time.monotonic()

        def report(share: float) -> None:
            nonlocal last_report
            if time.monotonic() > last_report + _SECONDS_BETWEEN_REPORTS:
                self.events.put((job.image, min(share, 0.99)))  # the files are not finished yet
                last_report = time.monotonic()

        confusions = map_scene(job, self.model.card, self._windows, report)
        self.events.put((job.image, 1.0))
        return confusions


def map_scenes(
    model: Model,
    jobs: Sequence[MapJob],
    config: PredictConfig,
    devices: DeviceConfig,
    terminal: Terminal,
) -> dict[str, Confusion]:
    """Write the maps. Returns the confusion matrix of each split that the jobs score."""
    plan = Capacity.of_cluster().plan_prediction(devices, len(jobs))
    totals: dict[str, Confusion] = {}
    with event_queue() as events, terminal.progress("Predict", "{done} %") as advance:
        display = threading.Thread(
            target=_show_progress, args=(events, len(jobs), advance), daemon=True
        )
        display.start()
        mapper = _Mapper(model, config, plan, events)
        for confusions in map_on_cluster(
            mapper, jobs, workers=plan.workers, cpus=plan.worker_cpus, gpus=int(plan.gpu)
        ):
            for split, confusion in confusions.items():
                totals[split] = totals.get(split, 0) + confusion
        events.put(None)
        display.join()
    return totals


def _show_progress(events: Queue, scenes: int, advance: Advance) -> None:
    """In per cent, since one large scene can take minutes."""
    shares: dict[object, float] = {}
    advance(0, 100)
    with suppress(RayActorError):  # the queue is gone: mapping failed
        for image, share in iter(events.get, None):
            shares[image] = share
            advance(int(100 * sum(shares.values()) / scenes), 100)
