"""Running a model over whole scenes: spread over the cluster, or in this process."""

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import torch
from ray.exceptions import RayActorError
from ray.util.queue import Queue

from datasets_ingest.ingest.ray_map import map_on_cluster
from datasets_ingest.storage.retry import with_retries
from geosemi.console import Advance, Terminal
from geosemi.inference.segmentation.model import Model
from geosemi.inference.segmentation.scenes import MapJob, map_scene
from geosemi.inference.segmentation.sliding_window import PredictConfig, SlidingWindows
from geosemi.metrics.segmentation import Confusion
from geosemi.runtime.events import event_queue
from geosemi.runtime.resources import Capacity, MapPlan
from geosemi.runtime.session import has_cluster
from geosemi.settings import DeviceConfig

_SECONDS_BETWEEN_REPORTS = 2


@dataclass
class _Mapper:
    model: Model
    config: PredictConfig
    plan: MapPlan
    tell: Callable[[tuple[object, float]], object]  # an image, and its share that is done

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
                self.tell((job.image, min(share, 0.99)))  # the files are not finished yet
                last_report = time.monotonic()

        confusions = map_scene(job, self.model.card, self._windows, report)
        self.tell((job.image, 1.0))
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
            target=_show_progress, args=(events, _progress(len(jobs), advance)), daemon=True
        )
        display.start()
        mapper = _Mapper(model, config, plan, events.put)
        for confusions in map_on_cluster(
            mapper, jobs, workers=plan.workers, cpus=plan.worker_cpus, gpus=int(plan.gpu)
        ):
            for split, confusion in confusions.items():
                totals[split] = totals.get(split, 0) + confusion
        events.put(None)
        display.join()
    return totals


def plan_without_ray(devices: DeviceConfig, scenes: int) -> MapPlan | None:
    """Where Ray would be started for a single worker."""
    if has_cluster():
        return None
    plan = Capacity.of_this_machine().plan_prediction(devices, scenes)
    return plan if plan.workers == 1 else None


def map_scenes_here(
    model: Model,
    jobs: Sequence[MapJob],
    config: PredictConfig,
    plan: MapPlan,
    terminal: Terminal,
) -> None:
    callers_threads = torch.get_num_threads()
    try:
        with terminal.progress("Predict", "{done} %") as advance:
            mapper = with_retries(_Mapper(model, config, plan, _progress(len(jobs), advance)))
            for job in jobs:
                mapper(job)
    finally:
        torch.set_num_threads(callers_threads)


def _progress(scenes: int, advance: Advance) -> Callable[[tuple[object, float]], None]:
    """In per cent, since one large scene can take minutes."""
    shares: dict[object, float] = {}
    advance(0, 100)

    def hear(news: tuple[object, float]) -> None:
        shares.update([news])
        advance(int(100 * sum(shares.values()) / scenes), 100)

    return hear


def _show_progress(events: Queue, hear: Callable[[tuple[object, float]], None]) -> None:
    with suppress(RayActorError):  # the queue is gone: mapping failed
        for news in iter(events.get, None):
            hear(news)
