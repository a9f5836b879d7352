"""Tries the default's shortcuts against float32 on the user's own pixels, before a map is made."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.batching import batched
from datasets_ingest.schema.geometry import Box
from geosemi.inference.segmentation.sliding_window import Read, SlidingWindows

LEAST_AGREEMENT = 0.995
# Nearly all that differs is a near tie, and those lie in patches. A close call takes more ground.
_FIRST_WINDOWS, _CLEAR_AGREEMENT, WINDOWS = 2, 0.997, 16
_SIDE, _TRIES = 256, 4

Sample = tuple[NDArray[Any], NDArray[np.bool_]]


def sample_boxes(scene: Box, count: int) -> list[Box]:
    """Choose up to `count` windows, always the same ones of a scene."""
    rows, columns = (max(1, side // _SIDE) for side in (scene.height, scene.width))
    cells = np.random.default_rng(0).choice(rows * columns, min(rows * columns, count), False)
    corners = (divmod(cell, columns) for cell in cells.tolist())
    return [Box.square(row * _SIDE, column * _SIDE, _SIDE).clip(scene) for row, column in corners]


def sample_windows(scene: Box, read: Read, count: int) -> Iterator[Sample]:
    """Read up to `count` windows that have valid pixels."""
    samples = map(read, sample_boxes(scene, _TRIES * count))
    return islice((sample for sample in samples if sample[1].any()), count)


def agreement(
    ours: SlidingWindows, exact: SlidingWindows, samples: Sequence[Sample], threads: int
) -> float:
    """Return the share of valid pixels that get the same class, in as few samples as will do."""

    def count(sample: Sample) -> tuple[int, int]:
        return int((ours.classes(*sample) != exact.classes(*sample)).sum()), int(sample[1].sum())

    counts, share = np.zeros(2), 1.0
    with ThreadPoolExecutor(threads) as pool:
        for some in batched(samples, _FIRST_WINDOWS):
            counts += np.sum([*pool.map(count, some)], axis=0)
            if (share := float(1 - counts[0] / counts[1])) >= _CLEAR_AGREEMENT:
                break
    return share


def notice(share: float) -> str:
    return (
        f"Reduced precision maps only {share:.2%} of some pixels as float32 does, so float32 is "
        "used, which is slower."
    )
