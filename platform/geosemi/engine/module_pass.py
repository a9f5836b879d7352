"""The one worker that runs a module on a device, for every command."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import torch

from geosemi.runtime.executor import Executor, Job, OnError, T, raise_error
from geosemi.runtime.resources import MapPlan
from geosemi.settings import DeviceConfig

Runner = TypeVar("Runner")


@dataclass
class DeviceWorker(Generic[Runner, Job, T]):
    """Opens its runner once, where it runs, and then does job after job with it."""

    open: Callable[[torch.device, int], Runner]  # with the threads that it may start
    work: Callable[[Runner, Job], T]
    plan: MapPlan
    # Whether the runner starts the threads, one for each piece of work, so that no sum's order
    # depends on how many workers share the CPUs. Else torch does.
    side_by_side: bool = False

    @cached_property
    def _runner(self) -> Runner:
        own = self.plan.threads if self.side_by_side else 1
        torch.set_num_threads(self.plan.threads // own)
        return self.open(torch.device("cuda" if self.plan.gpu else "cpu"), own)

    def __call__(self, job: Job) -> T:
        return self.work(self._runner, job)


class Workers(NamedTuple):
    executor: Executor
    devices: DeviceConfig

    def plan(self, jobs: Sequence[Any]) -> MapPlan:
        return self.executor.capacity.plan_prediction(self.devices, len(jobs))

    def map(
        self,
        label: str,
        open: Callable[[torch.device, int], Runner],
        work: Callable[[Runner, Job], T],
        jobs: Sequence[Job],
        side_by_side: bool = False,
        on_error: OnError = raise_error,
    ) -> list[T]:
        """Call `work` on each job with a worker's runner, and return the results in order."""
        if not jobs:
            return []
        worker = DeviceWorker(open, work, plan := self.plan(jobs), side_by_side)
        return self.executor.gather(label, worker, jobs, plan, on_error)


def only_device(device: torch.device, threads: int) -> torch.device:
    """Open no runner, for work that places its own tensors."""
    return device
