"""Runs a model over whole scenes, through the executor."""

import time
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from datasets_ingest.errors import GeosemiError
from geosemi import console
from geosemi.engine.module_pass import DeviceWorker, Workers
from geosemi.inference.segmentation.model import Model, ModelCard
from geosemi.inference.segmentation.scenes import MapJob, map_scene
from geosemi.inference.segmentation.sliding_window import PredictConfig, SlidingWindows
from geosemi.metrics.segmentation import Confusion
from geosemi.runtime.executor import OnError, raise_error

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


def map_scenes(
    model: Model,
    jobs: Sequence[MapJob],
    config: PredictConfig,
    workers: Workers,
    label: str = "Predict",
    on_error: OnError = raise_error,
) -> dict[str, Confusion]:
    """Write the maps, and return the confusion matrices of each scored split's units."""
    if not jobs:
        return {}
    executor, plan = workers.executor, workers.plan(jobs)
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
