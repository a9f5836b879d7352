"""Runs a classifier on many jobs, through the executor."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import torch

from geosemi.inference.classification.model import ClassifierModel
from geosemi.inference.classification.predictor import FEATURES, Predictor
from geosemi.runtime.executor import Executor, OnError, raise_error
from geosemi.settings import DeviceConfig, PredictorConfig

Job = TypeVar("Job")
T = TypeVar("T")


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

    def __call__(self, job: Any) -> Any:
        return self.work(self._predictor, job)


@dataclass(frozen=True)
class PredictorPool:
    model: ClassifierModel
    config: PredictorConfig
    devices: DeviceConfig
    executor: Executor

    def map(
        self,
        label: str,
        work: Callable[[Predictor, Job], T],
        jobs: Sequence[Job],
        on_error: OnError = raise_error,
    ) -> list[T]:
        """Call `work` on each job with a worker's predictor, and return the results in order."""
        if not jobs:
            return []
        plan = self.executor.capacity.plan_prediction(self.devices, len(jobs))
        worker = _Worker(self.model, self.config, work, plan.gpu, plan.threads)
        return self.executor.gather(label, worker, jobs, plan, on_error)
