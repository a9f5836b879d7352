"""Tells how long a large `predict` will take, from a trial on a few of its windows."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from time import perf_counter

import numpy as np

from datasets_ingest.errors import GeosemiError
from datasets_ingest.schema.geometry import Box
from geosemi.engine.module_pass import DeviceWorker, Workers
from geosemi.inference.segmentation.model import Model
from geosemi.inference.segmentation.precision_check import WINDOWS, Sample, sample_boxes
from geosemi.inference.segmentation.scenes import MapJob
from geosemi.inference.segmentation.sliding_window import PredictConfig, SlidingWindows

logger = logging.getLogger(__name__)

_LEAST_PIXELS = 10_000_000  # for which the trial is worth its seconds
_LONG_SECONDS = 120


def tell_duration(
    model: Model,
    jobs: Sequence[MapJob],
    scenes: Sequence[Box],
    config: PredictConfig,
    workers: Workers,
) -> None:
    """`scenes` are the jobs' extents."""
    if (pixels := sum(scene.pixels for scene in scenes)) < _LEAST_PIXELS:
        return
    plan, some = workers.plan(jobs), np.random.default_rng(0).permutation(len(jobs))[:WINDOWS]
    trial = DeviceWorker(partial(model.sliding, config), partial(_seconds, scenes), plan, True)
    (seconds,) = workers.executor.map(trial, [[jobs[number] for number in some]], plan)
    if (seconds := seconds / plan.workers) < _LONG_SECONDS:
        return
    duration = f"{seconds / 60:.0f} minutes" if seconds < 5400 else f"{seconds / 3600:.1f} hours"
    logger.info(f"Mapping these {pixels / 1e6:,.0f} megapixels will take about {duration}.")
    if model.card.ensemble:
        logger.info(
            "A student of this model maps many times as fast, and nearly as well. Train one with "
            f"`geosemi train segment --data DATA --teacher {model.location}`."
        )


def _seconds(scenes: Sequence[Box], windows: SlidingWindows, jobs: Sequence[MapJob]) -> float:
    """Estimate one worker's time for all `scenes`. A window without valid pixels takes none."""
    samples: list[Sample] = []
    for job in jobs:
        with suppress(GeosemiError), job.input.open() as image:  # its own job reports a failure
            samples += map(image.read, sample_boxes(image.box, -(-2 * WINDOWS // len(jobs))))
    if not (shown := [sample for sample in samples if sample[1].any()]):
        return 0
    strip = windows.busy_strip()
    pixels, valid = max(shown, key=lambda sample: sample[1].sum())
    padding = (0, max(0, strip.height - len(valid))), (0, max(0, strip.width - valid.shape[1]))
    pixels, valid = np.pad(pixels, ((0, 0), *padding), "wrap"), np.pad(valid, padding, "wrap")
    for _ in range(2):  # the first pass prepares the kernels
        started = perf_counter()
        windows.classes(
            pixels[:, : strip.height, : strip.width], valid[: strip.height, : strip.width]
        )
    each = (perf_counter() - started) / windows.count(strip)
    return each * sum(map(windows.count, scenes)) * len(shown) / len(samples)
