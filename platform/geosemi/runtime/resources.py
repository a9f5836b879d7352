"""Fitting work to the cluster. Ray waits for ever on a request that cannot be met, so check."""

import math
import re
from dataclasses import dataclass
from importlib import import_module
from typing import NamedTuple

from datasets_ingest.errors import GeosemiError, counted
from geosemi.settings import ComputeConfig, DeviceConfig

SCALES_TO = "GEOSEMI_SCALES_TO"

_MAX_THREADS = 16  # small convolutions gain nothing beyond
_MAX_READERS = 4
_MAX_INGESTERS = 128  # of those that have yet to be started
_MAX_PREDICT_THREADS = 4  # each holds a batch's activations
_BYTES_A_TRIAL = 2e9  # its driver and Ray Train's controller, and a small worker on a laptop


class NodeGroup(NamedTuple):
    cpus: int
    gpus: int
    nodes: int = 1

    def __str__(self) -> str:
        return f"{counted(self.cpus, 'CPU')} and {counted(self.gpus, 'GPU')}"


class TrainPlan(NamedTuple):
    workers: int
    gpu: bool
    threads: int
    worker_cpus: float
    readers: int
    reader_cpus: float
    in_process: bool = False

    def __str__(self) -> str:
        each = "a GPU" if self.gpu else counted(self.threads, "CPU thread")
        where = "in this process" if self.in_process else "through Ray"
        return (
            f"{counted(self.workers, 'worker')} with {each}{' each' * (self.workers > 1)}, {where}"
        )


class MapPlan(NamedTuple):
    workers: int
    gpu: bool
    threads: int
    worker_cpus: float


def declared_groups(text: str) -> list[NodeGroup]:
    """Parse the nodes that the autoscaler may start. Ray does not tell a job, so the owner must."""
    groups = []
    for word in filter(None, re.sub(r"\s", "", text).lower().split(",")):
        if not (found := re.fullmatch(r"(\d+)x([1-9]\d*)cpus?(?:\+(\d+)gpus?)?", word)):
            raise GeosemiError(
                f"{SCALES_TO} has {word!r}. Give the most nodes of each kind with their size, "
                "such as 2x24cpu+4gpu,4x7cpu."
            )
        groups.append(NodeGroup(int(found[2]), int(found[3] or 0), int(found[1])))
    return [group for group in groups if group.nodes]


@dataclass(frozen=True)
class Capacity:
    live: list[NodeGroup]
    most: list[NodeGroup]  # what the autoscaler may grow to
    memory_here: float = math.inf  # on the driver's node
    in_process: bool = False  # so there is one worker, and one trial at a time

    @classmethod
    def of_this_machine(cls, count_gpus: bool = True) -> "Capacity":
        """Count this process's CPUs and, at the price of importing torch, its GPUs."""
        import joblib  # it heeds both the affinity mask and a container's quota

        gpus = import_module("torch").cuda.device_count() if count_gpus else 0
        machine = [NodeGroup(joblib.cpu_count(), gpus)]
        return cls(machine, machine)

    @property
    def cpus(self) -> int:
        return sum(group.cpus * group.nodes for group in self.most)

    @property
    def gpus(self) -> int:
        return sum(group.gpus * group.nodes for group in self.most if group.cpus)

    def plan_ingest(self) -> MapPlan:
        """Take the CPUs that are up, or those that the autoscaler can add without GPUs."""
        without_gpus = sum(group.cpus * group.nodes for group in self.most if not group.gpus)
        workers = max(1, sum(group.cpus for group in self.live), min(without_gpus, _MAX_INGESTERS))
        return MapPlan(workers, False, 1, 1)

    @property
    def _gpus_to_start_on(self) -> int:
        """The GPUs that are up, or those of one node that the autoscaler may add."""
        one_node = min((group.gpus for group in self.most if group.gpus), default=1)
        return 1 if self.in_process else sum(group.gpus for group in self.live) or one_node

    def uses_gpu(self, config: DeviceConfig) -> bool:
        return config.device == "gpu" or (config.device == "auto" and self.gpus > 0)

    def useful_workers(self, config: DeviceConfig, scenes: int = 0) -> int:
        """Count the workers to map `scenes` with, or for any other work if there are none."""
        if self.uses_gpu(config):
            default = self._gpus_to_start_on
        elif scenes:
            default = sum(max(1, g.cpus // _MAX_PREDICT_THREADS) for g in self.live if g.cpus)
        else:
            default = 1
        workers = config.workers or max(1, default)
        return min(workers, scenes or workers)

    def check(self, config: DeviceConfig) -> None:
        workers = config.workers or 1
        kind, present = ("GPU", self.gpus) if self.uses_gpu(config) else ("CPU", self.cpus)
        if self.in_process and not present:
            raise GeosemiError("--device gpu needs a GPU, but PyTorch sees none. Use --device cpu.")
        if workers > present:
            without_any = "Use --device cpu" if self.cpus else "Add a node"
            fix = f"Use --workers {present}" if present else without_any
            raise GeosemiError(
                f"--workers {workers} needs a {kind} for each worker, but the Ray cluster has, or "
                f"can scale up to, {present} {kind}s. {fix}, or a larger cluster. If an autoscaler "
                f"adds nodes, list them in {SCALES_TO}."
            )

    def _cpus_beside_a_gpu(self) -> float:
        return min(1.0, *(g.cpus / g.gpus / 2 for g in self.most if g.gpus and g.cpus))

    def _threads_each(self, workers: int, most: int) -> int:
        for groups in (self.live, self.most):
            for threads in range(most, 0, -1):
                if sum(group.cpus // threads * group.nodes for group in groups) >= workers:
                    return threads
        return 1

    def trials_at_once(self, config: DeviceConfig, wanted: int | None, useful: int) -> int:
        """Count the trials to run concurrently.

        Tune does not count the workers of a trial, so it must not start more than fit.
        """
        self.check(config)
        kind, present = ("GPU", self.gpus) if self.uses_gpu(config) else ("CPU", self.cpus)
        each = (config.workers or 1) * (1 if kind == "GPU" else config.threads or 1)
        fitting = max(1, present // each)
        if self.in_process:
            if wanted and wanted > 1:
                raise GeosemiError(
                    "--engine local runs one trial at a time. Leave --concurrent out, or use "
                    "--engine ray."
                )
            return 1
        if wanted and wanted > fitting:
            raise GeosemiError(
                f"--concurrent {wanted} needs {wanted * each} {kind}s, but the Ray cluster has, or "
                f"can scale up to, {present}. Use --concurrent {fitting}, or a larger cluster."
            )
        return wanted or max(1, int(min(fitting, useful, self.memory_here / _BYTES_A_TRIAL)))

    def plan_training(
        self, config: ComputeConfig, batch_size: int, runs: int = 1, has_short_steps: bool = False
    ) -> TrainPlan:
        """Plan the workers and readers of each of `runs` concurrent runs.

        Workers reserve less CPU than they use: with none left, Ray Data would never read.

        Short steps leave a CPU alone. Their threads wait for each other a hundred times a step, so
        one that shares its CPU with another process would stall them all.
        """
        self.check(config)
        if not self.uses_gpu(config):
            workers, readers = config.workers or 1, config.readers or 1
            threads = self._threads_each(workers * runs, config.threads or _MAX_THREADS)
            spares = has_short_steps and not config.threads and 1 < threads == self.cpus
            return TrainPlan(
                workers,
                False,
                threads - spares,
                threads - 0.5,
                readers,
                round(0.25 / readers, 4),
                self.in_process,
            )
        even_shares = (n for n in range(1, self._gpus_to_start_on + 1) if batch_size % n == 0)
        workers = config.workers or max(even_shares)
        worker_cpus = self._cpus_beside_a_gpu()
        spare = self.cpus / (workers * runs) - worker_cpus
        readers = config.readers or max(1, min(_MAX_READERS, int(spare)))
        return TrainPlan(
            workers,
            True,
            1,
            worker_cpus,
            readers,
            min(1, int(spare / readers * 100) / 100),
            self.in_process,
        )

    def plan_prediction(self, config: DeviceConfig, jobs: int) -> MapPlan:
        self.check(config)
        workers = 1 if self.in_process else self.useful_workers(config, jobs)
        if self.uses_gpu(config):
            return MapPlan(workers, True, 1, self._cpus_beside_a_gpu())
        limit = _MAX_THREADS if self.in_process else _MAX_PREDICT_THREADS
        threads = self._threads_each(workers, min(config.threads or limit, limit))
        return MapPlan(workers, False, threads, threads - 0.5)
