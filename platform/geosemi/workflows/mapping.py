"""Running a model over whole scenes, spread over the cluster."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch

from datasets_ingest.parallel import map_on_cluster
from geosemi.inference.maps import MapJob, map_scene
from geosemi.inference.model import Model
from geosemi.inference.sliding import PredictConfig, SlidingWindows
from geosemi.metrics.segmentation import Confusion
from geosemi.settings import DeviceConfig
from geosemi.workflows.resources import Capacity, PredictPlan
from geosemi.workflows.terminal import Terminal


@dataclass
class _Mapper:
    model: Model
    config: PredictConfig
    plan: PredictPlan

    @cached_property
    def _windows(self) -> SlidingWindows:
        # One thread a batch, so that no sum's order depends on how many workers share the CPUs.
        torch.set_num_threads(1)
        device = torch.device("cuda" if self.plan.gpu else "cpu")
        return self.model.sliding(self.config, device, self.plan.threads)

    def __call__(self, job: MapJob) -> dict[str, Confusion]:
        return map_scene(job, self.model.card, self._windows)


def map_scenes(
    model: Model,
    jobs: Sequence[MapJob],
    config: PredictConfig,
    devices: DeviceConfig,
    terminal: Terminal,
) -> dict[str, Confusion]:
    """Write the maps. Returns the confusion matrix of each split that the jobs score."""
    plan = Capacity.of_cluster().plan_prediction(devices, len(jobs))
    results = map_on_cluster(
        _Mapper(model, config, plan),
        jobs,
        workers=plan.workers,
        cpus=plan.worker_cpus,
        gpus=int(plan.gpu),
    )
    totals: dict[str, Confusion] = {}
    with terminal.progress("Predict") as advance:
        advance(0, len(jobs))
        for done, confusions in enumerate(results, 1):
            for split, confusion in confusions.items():
                totals[split] = totals.get(split, 0) + confusion
            advance(done, len(jobs))
    return totals
