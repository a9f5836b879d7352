"""Runs a model over whole scenes, through the executor."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from datasets_ingest.errors import GeosemiError
from geosemi import console
from geosemi.inference.segmentation.model import Model
from geosemi.inference.segmentation.scenes import MapJob, map_scene
from geosemi.inference.segmentation.sliding_window import PredictConfig, SlidingWindows
from geosemi.metrics.segmentation import Confusion
from geosemi.runtime.executor import Executor, OnError, raise_error
from geosemi.runtime.resources import MapPlan
from geosemi.settings import DeviceConfig

_SECONDS_BETWEEN_REPORTS = 2


@dataclass
class _Mapper:
    model: Model
    config: PredictConfig
    plan: MapPlan
    on_progress: Callable[[tuple[object, float]], object]  # an image, and its share that is done

    @cached_property
    def _windows(self) -> SlidingWindows:
        # One thread a batch, so that no sum's order depends on how many workers share the CPUs.
        torch.set_num_threads(1)
        device = torch.device("cuda" if self.plan.gpu else "cpu")
        return self.model.sliding(self.config, device, self.plan.threads)

    def __call__(self, job: MapJob) -> dict[tuple[str, int], Confusion]:
        last_report = time.monotonic()

        def report(share: float) -> None:
            nonlocal last_report
            if time.monotonic() > last_report + _SECONDS_BETWEEN_REPORTS:
                self.on_progress((job.image, min(share, 0.99)))  # the files are not finished yet
                last_report = time.monotonic()

        confusions = map_scene(job, self.model.card, self._windows, report)
        self.on_progress((job.image, 1.0))
        return confusions


def map_scenes(
    model: Model,
    jobs: Sequence[MapJob],
    config: PredictConfig,
    devices: DeviceConfig,
    executor: Executor,
    label: str = "Predict",
    on_error: OnError = raise_error,
) -> dict[str, Confusion]:
    """Write the maps, and return the confusion matrices of each scored split's units."""
    plan = executor.capacity.plan_prediction(devices, len(jobs))
    found: dict[str, dict[int, Confusion]] = {}
    fractions: dict[object, float] = {}

    def show(progress: tuple[object, float]) -> None:
        fractions.update([progress])
        advance(int(100 * sum(fractions.values()) / len(jobs)), 100)

    # In per cent, since one large scene can take minutes.
    with console.progress(label, "{done} %") as advance, executor.channel(show) as report:
        advance(0, 100)
        mapper = _Mapper(model, config, plan, report)
        for number, confusions in executor.attempt(mapper, jobs, plan):
            if isinstance(confusions, GeosemiError):
                on_error(jobs[number], confusions)
                report((jobs[number].image, 1.0))
                continue
            for (split, unit), confusion in confusions.items():
                units = found.setdefault(split, {})
                units[unit] = units.get(unit, 0) + confusion
    return {split: np.stack([of[unit] for unit in sorted(of)]) for split, of in found.items()}
