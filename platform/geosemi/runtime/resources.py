"""Fitting work to the cluster. Ray waits for ever on a request that cannot be met, so check."""

import math
import os
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import ray
import torch
from ray._private.utils import get_num_cpus

from datasets_ingest.errors import GeosemiError, counted
from geosemi.recipes.config import ComputeConfig
from geosemi.settings import DeviceConfig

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


class TrainPlan(NamedTuple):
    workers: int
    gpu: bool
    threads: int
    worker_cpus: float
    readers: int
    reader_cpus: float

    def __str__(self) -> str:
        each = "a GPU" if self.gpu else counted(self.threads, "CPU thread")
        return f"{counted(self.workers, 'worker')} with {each}{' each' * (self.workers > 1)}"


class MapPlan(NamedTuple):
    workers: int
    gpu: bool
    threads: int
    worker_cpus: float


def declared_groups(text: str) -> list[NodeGroup]:
    """What the autoscaler may start. Ray does not tell a job, so the cluster's owner has to."""
    groups = []
    for word in filter(None, re.sub(r"\s", "", text).lower().split(",")):
        if not (found := re.fullmatch(r"(\d+)x([1-9]\d*)cpus?(?:\+(\d+)gpus?)?", word)):
            raise GeosemiError(
                f"{SCALES_TO} has {word!r}. Give the most nodes of each kind with their size, "
                "such as 8x6cpu+1gpu,4x8cpu."
            )
        groups.append(NodeGroup(int(found[2]), int(found[3] or 0), int(found[1])))
    return [group for group in groups if group.nodes]


def this_node() -> Any:
    here = ray.get_runtime_context().get_node_id()
    return next(node for node in ray.nodes() if node["NodeID"] == here)


@dataclass(frozen=True)
class Capacity:
    live: list[NodeGroup]
    most: list[NodeGroup]  # what the autoscaler may grow to
    memory_here: float = math.inf  # on the driver's node

    @classmethod
    def of_cluster(cls) -> "Capacity":
        sizes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        live = [NodeGroup(int(size.get("CPU", 0)), int(size.get("GPU", 0))) for size in sizes]
        most = declared_groups(os.environ.get(SCALES_TO, ""))
        kinds = {group._replace(nodes=1) for group in most}
        most += [node for node in live if node not in kinds]  # such as the head
        return cls(live, most, this_node()["Resources"].get("memory", math.inf))

    @classmethod
    def of_this_machine(cls) -> "Capacity":
        """For work that is done sooner than Ray would start."""
        machine = [NodeGroup(max(1, int(get_num_cpus())), torch.cuda.device_count())]
        return cls(machine, machine)

    @property
    def cpus(self) -> int:
        return sum(group.cpus * group.nodes for group in self.most)

    @property
    def gpus(self) -> int:
        return sum(group.gpus * group.nodes for group in self.most if group.cpus)

    @property
    def ingest_workers(self) -> int:
        """The CPUs that are up, or those that the autoscaler can bring without GPUs."""
        without_gpus = sum(group.cpus * group.nodes for group in self.most if not group.gpus)
        return max(1, sum(group.cpus for group in self.live), min(without_gpus, _MAX_INGESTERS))

    @property
    def _gpus_to_start_on(self) -> int:
        """Those that are up, or one for the autoscaler to bring."""
        return max(1, sum(group.gpus for group in self.live))

    def uses_gpu(self, config: DeviceConfig) -> bool:
        return config.device == "gpu" or (config.device == "auto" and self.gpus > 0)

    def check(self, config: DeviceConfig) -> None:
        workers = config.workers or 1
        kind, present = ("GPU", self.gpus) if self.uses_gpu(config) else ("CPU", self.cpus)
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
        """Tune does not count the workers of a trial, so it must not start more than fit."""
        self.check(config)
        kind, present = ("GPU", self.gpus) if self.uses_gpu(config) else ("CPU", self.cpus)
        each = (config.workers or 1) * (1 if kind == "GPU" else config.threads or 1)
        fitting = max(1, present // each)
        if wanted and wanted > fitting:
            raise GeosemiError(
                f"--concurrent {wanted} needs {wanted * each} {kind}s, but the Ray cluster has, or "
                f"can scale up to, {present}. Use --concurrent {fitting}, or a larger cluster."
            )
        return wanted or max(1, int(min(fitting, useful, self.memory_here / _BYTES_A_TRIAL)))

    def plan_training(self, config: ComputeConfig, batch_size: int, runs: int = 1) -> TrainPlan:
        """For each of `runs` at once.

        Workers reserve less CPU than they use: with none left, Ray Data would never read.
        """
        self.check(config)
        if not self.uses_gpu(config):
            workers, readers = config.workers or 1, config.readers or 1
            threads = self._threads_each(workers * runs, config.threads or _MAX_THREADS)
            return TrainPlan(
                workers, False, threads, threads - 0.5, readers, round(0.25 / readers, 4)
            )
        even_shares = (n for n in range(1, self._gpus_to_start_on + 1) if batch_size % n == 0)
        workers = config.workers or max(even_shares)
        worker_cpus = self._cpus_beside_a_gpu()
        spare = self.cpus / (workers * runs) - worker_cpus
        readers = config.readers or max(1, min(_MAX_READERS, int(spare)))
        return TrainPlan(
            workers, True, 1, worker_cpus, readers, min(1, int(spare / readers * 100) / 100)
        )

    def plan_prediction(self, config: DeviceConfig, scenes: int) -> MapPlan:
        self.check(config)
        if self.uses_gpu(config):
            workers = config.workers or self._gpus_to_start_on
            return MapPlan(min(workers, scenes), True, 1, self._cpus_beside_a_gpu())
        fitting = sum(max(1, g.cpus // _MAX_PREDICT_THREADS) for g in self.live if g.cpus)
        workers = min(config.workers or max(1, fitting), scenes)
        most = min(config.threads or _MAX_PREDICT_THREADS, _MAX_PREDICT_THREADS)
        threads = self._threads_each(workers, most)
        return MapPlan(workers, False, threads, threads - 0.5)
