"""A recipe's method with batches in memory: our own loop, without Ray or MLflow."""

from itertools import count, cycle
from typing import Any

import torch
from _turns import CORES, steady_rate

from geosemi.engine.data import find_store
from geosemi.engine.initialisation import Sources
from geosemi.methods.backend import TorchBackend
from geosemi.methods.base import Batch, LoopMethod
from geosemi.nets.inputs import Normaliser
from geosemi.recipes import find_recipe
from geosemi.samples import RawBatch
from geosemi.tasks.binding import make_task
from geosemi.training.batches import device_batches
from geosemi.training.job import LoopJob

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
_BATCHES = 8


def prepare(recipe: str, settings: dict[str, Any]) -> tuple[LoopMethod[Any], list[Batch]]:
    config, store = find_recipe(recipe).configure(settings, "cpu"), find_store(settings["data"])
    assert store
    torch.set_num_threads(config.compute.threads or min(CORES, 16))
    task, options = make_task(config, [store], Sources()), config.method_config
    method: Any = config.method_type
    unlabelled = method.uses_unlabelled if task.data.patches is None else options.unlabelled
    weights = task.pretrained.weights(options, task.data)
    job = LoopJob(method, options, config.loop, task.data, unlabelled, weights)
    read, size = job.samples().open(), config.feed.batch_size
    raw = (RawBatch(step, size, read([step], 0, 1)) for step in range(_BATCHES))
    batches = list(device_batches(raw, Normaliser(task.data.bands, DEVICE), DEVICE))
    backend = TorchBackend(DEVICE, config.predict.precision, config.compute.compile)
    return job.start(backend).method, batches


def step_rate(step: Any, batches: list[Batch], seconds: float, first: int = 0) -> float:
    """Measure samples per second. A GPU is synchronised once per cycle of the batches."""

    def run(number: int, batch: Batch) -> int:
        step(Batch(number, batch.labelled, batch.image, batch.target))
        if DEVICE.type == "cuda" and batch is batches[-1]:
            torch.cuda.synchronize()
        return len(batch.image)

    return steady_rate(map(run, count(first), cycle(batches)), seconds)


def bare_rate(recipe: str, settings: dict[str, Any], seconds: float) -> float:
    """From the middle of the run, where every term of the loss is on."""
    method, batches = prepare(recipe, settings)
    return step_rate(method.step, batches, seconds, method.context.steps // 2)
