"""Running a classifier on many jobs: over the cluster if there is one, else in this process."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import torch

from datasets_ingest.ingest.ray_map import map_on_cluster
from geosemi.console import Terminal
from geosemi.inference.classification.model import ClassifierModel
from geosemi.inference.classification.predictor import FEATURES, Predictor
from geosemi.runtime.resources import Capacity
from geosemi.runtime.session import has_cluster, ray_session
from geosemi.settings import DeviceConfig, PredictorConfig

Job = TypeVar("Job")
Result = TypeVar("Result")


@dataclass
class _Worker:
    model: ClassifierModel
    config: PredictorConfig
    work: Callable[[Predictor, Any], Any]
    gpu: bool
    threads: int

    @cached_property
    def _predictor(self) -> Predictor:
        torch.set_num_threads(self.threads)
        device = torch.device("cuda" if self.gpu else "cpu")
        model = self.model
        return Predictor(
            model.card, model.network, self.config, device, model.reference.get(FEATURES)
        )

    def __call__(self, numbered: tuple[int, Any]) -> tuple[int, Any]:
        return numbered[0], self.work(self._predictor, numbered[1])


@dataclass(frozen=True)
class PredictorPool:
    model: ClassifierModel
    config: PredictorConfig
    devices: DeviceConfig
    terminal: Terminal
    inputs: Sequence[str] = ()  # what the jobs read
    outputs: Sequence[str] = ()  # and where they write

    def map(
        self, label: str, work: Callable[[Predictor, Job], Result], jobs: Sequence[Job]
    ) -> list[Result]:
        """In the order of `jobs`. A worker is sent `work` once."""
        if not jobs:
            return []
        if (self.devices.workers or 1) > 1 or has_cluster():
            with ray_session(self.terminal, inputs=self.inputs, outputs=self.outputs):
                plan = Capacity.of_cluster().plan_prediction(self.devices, len(jobs))
                results = map_on_cluster(
                    _Worker(self.model, self.config, work, plan.gpu, plan.threads),
                    list(enumerate(jobs)),
                    workers=plan.workers,
                    cpus=plan.worker_cpus,
                    gpus=int(plan.gpu),
                )
                return self._collect(label, results, len(jobs))
        threads, here = self.devices.threads or torch.get_num_threads(), Capacity.of_this_machine()
        here.check(self.devices)
        worker = _Worker(self.model, self.config, work, here.uses_gpu(self.devices), threads)
        return self._collect(label, map(worker, enumerate(jobs)), len(jobs))

    def _collect(self, label: str, results: Iterable[tuple[int, Any]], total: int) -> list[Any]:
        found = {}
        with self.terminal.progress(label, "{done} %") as advance:
            for number, result in results:
                found[number] = result
                advance(100 * len(found) // total, 100)
        return [found[number] for number in range(total)]
