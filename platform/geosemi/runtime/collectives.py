"""Placing the workers of a process group, and measuring their all-reduce."""

import tempfile
import time

import torch
from ray.train import FailureConfig, RunConfig, ScalingConfig, TrainingFailedError
from ray.train.torch import TorchConfig, TorchTrainer, get_device
from ray.util.queue import Queue
from torch import distributed

from datasets_ingest.errors import GeosemiError
from geosemi.process import in_thread
from geosemi.runtime import ray_compat
from geosemi.runtime.ray_executor import driver_queue, last_line
from geosemi.runtime.resources import TrainPlan

_ROUNDS = 5
_TIMEOUT_SECONDS = 120
_VALUES = {"cuda": 32 << 20, "cpu": 4 << 20}  # on GPUs, about the weights of the paper's U-Net


def scaling_for(plan: TrainPlan) -> ScalingConfig:
    return ScalingConfig(
        num_workers=plan.workers,
        use_gpu=plan.gpu,
        resources_per_worker={"CPU": plan.worker_cpus} | ({"GPU": 1} if plan.gpu else {}),
        placement_strategy="PACK" if plan.gpu else "SPREAD",
    )


def all_reduce_bandwidth(plan: TrainPlan) -> float:
    """Measure the bus bandwidth in Gbit/s: what each worker sends, and receives, in a second."""
    with driver_queue() as results, tempfile.TemporaryDirectory(prefix="geosemi-") as scratch:
        trainer = TorchTrainer(
            lambda: _measure(results),
            torch_config=TorchConfig(timeout_s=_TIMEOUT_SECONDS),
            scaling_config=scaling_for(plan),
            run_config=RunConfig(
                storage_path=scratch,
                failure_config=FailureConfig(max_failures=0),
                callbacks=ray_compat.train_callbacks(),
            ),
        )
        try:
            in_thread(trainer.fit).result()
        except TrainingFailedError as error:
            raise GeosemiError(
                f"An all-reduce over {plan.workers} workers failed ({last_line(error)}). Check "
                "that the nodes reach each other on all ports; NCCL_DEBUG=INFO tells more."
            ) from error
        return float(results.get())


def _measure(results: Queue) -> None:
    device, workers = get_device(), distributed.get_world_size()
    values = torch.empty(_VALUES[device.type], device=device)
    seconds = []
    for _ in range(1 + _ROUNDS):  # the first one opens the connections
        values.fill_(1)[-1].item()
        started = time.perf_counter()
        distributed.all_reduce(values)
        if (total := values[-1].item()) != workers:
            raise RuntimeError(f"{workers} ones summed to {total}")
        seconds.append(time.perf_counter() - started)
    if distributed.get_rank() == 0:
        bits = 8 * values.nbytes * 2 * (workers - 1) / workers
        results.put(bits / sorted(seconds[1:])[_ROUNDS // 2] / 1e9)
