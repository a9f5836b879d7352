"""Runs a model over whole scenes, through the executor."""

import logging
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import torch

from datasets_ingest.errors import GeosemiError
from datasets_ingest.schema.geometry import Box
from geosemi import console
from geosemi.engine.module_pass import DeviceWorker, Workers
from geosemi.inference.segmentation.model import Model, ModelCard
from geosemi.inference.segmentation.precision_check import (
    LEAST_AGREEMENT,
    WINDOWS,
    Sample,
    notice,
    sample_windows,
)
from geosemi.inference.segmentation.scenes import MapJob, map_scene
from geosemi.inference.segmentation.sliding_window import PredictConfig, SlidingWindows
from geosemi.metrics.segmentation import Confusion
from geosemi.runtime.executor import OnError, raise_error
from geosemi.tasks.segmentation.duration import tell_duration

logger = logging.getLogger(__name__)

_SECONDS_BETWEEN_REPORTS = 2


def _map(
    card: ModelCard,
    on_progress: Callable[[tuple[object, float]], object],  # an image, and its share that is done
    windows: SlidingWindows,
    job: MapJob,
) -> dict[tuple[str, int], Confusion]:
    last_report = time.monotonic()

    def report(share: float) -> None:
        nonlocal last_report
        if time.monotonic() > last_report + _SECONDS_BETWEEN_REPORTS:
            on_progress((job.image, min(share, 0.99)))  # the files are not finished yet
            last_report = time.monotonic()

    confusions = map_scene(job, card, windows, report)
    on_progress((job.image, 1.0))
    return confusions


def _check_precision(
    model: Model, config: PredictConfig, where: tuple[torch.device, int], jobs: Sequence[MapJob]
) -> tuple[PredictConfig, float]:
    samples: list[Sample] = []
    for job in jobs:
        with suppress(GeosemiError), job.input.open() as image:  # its own job reports a failure
            samples += sample_windows(image.box, image.read, -(-WINDOWS // len(jobs)))
    return model.checked(config, *where, samples)


def map_scenes(
    model: Model,
    jobs: Sequence[MapJob],
    config: PredictConfig,
    workers: Workers,
    label: str = "Predict",
    on_error: OnError = raise_error,
    extents: Sequence[Box] = (),
) -> dict[str, Confusion]:
    """Write the maps, and return the confusion matrices of each scored split's units.

    With the jobs' `extents`, a long run first says how long it will take.
    """
    if not jobs:
        return {}
    executor, plan = workers.executor, workers.plan(jobs)
    if config.precision == "auto":
        spread = np.random.default_rng(0).permutation(len(jobs))[:WINDOWS]
        check = DeviceWorker(
            lambda *where: where, partial(_check_precision, model, config), plan, True
        )
        ((config, share),) = executor.map(check, [[jobs[number] for number in spread]], plan)
        if share < LEAST_AGREEMENT:
            logger.info(notice(share))
    tell_duration(model, jobs, extents, config, workers)
    found: dict[str, dict[int, Confusion]] = {}
    fractions: dict[object, float] = {}

    def show(progress: tuple[object, float]) -> None:
        fractions.update([progress])
        advance(int(100 * sum(fractions.values()) / len(jobs)), 100)

    # In per cent, since one large scene can take minutes.
    with console.progress(label, "{done} %") as advance, executor.channel(show) as report:
        advance(0, 100)
        mapper = DeviceWorker(
            partial(model.sliding, config),
            partial(_map, model.card, report),
            plan,
            side_by_side=True,
        )
        for number, confusions in executor.attempt(mapper, jobs, plan):
            if isinstance(confusions, GeosemiError):
                on_error(jobs[number], confusions)
                report((jobs[number].image, 1.0))
                continue
            for (split, unit), confusion in confusions.items():
                units = found.setdefault(split, {})
                units[unit] = units.get(unit, 0) + confusion
    return {split: np.stack([of[unit] for unit in sorted(of)]) for split, of in found.items()}
