"""Runs a module on the windows of a pass, on one device."""

import copy
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from datasets_ingest.batching import batched
from datasets_ingest.schema.legend import NODATA
from geosemi.methods.base import T
from geosemi.methods.data import Pass, Window
from geosemi.nets.blocks import on_device
from geosemi.nets.inputs import Normaliser, to_tensor
from geosemi.nets.precision import autocast, choose_dtype
from geosemi.nets.prediction import for_prediction
from geosemi.settings import Precision

_WINDOWS_A_JOB = 16


_Raw = tuple[NDArray[Any], NDArray[Any]]


def batches_windows(device: torch.device) -> bool:
    """A CPU is faster with one window for each thread."""
    return device.type != "cpu"


def jobs_of(windows: Pass) -> list[range]:
    return batched(range(len(windows.windows)), 1 if windows.of_patches else _WINDOWS_A_JOB)


class WindowRunner(Generic[T]):
    def __init__(
        self,
        windows: Pass,
        module: nn.Module,
        work: Callable[[Any, Window], T],
        precision: Precision,
        device: torch.device,
        threads: int,
    ) -> None:
        """`threads` run whole windows side by side, so their number cannot change a result."""
        if windows.of_patches:
            self._module = on_device(copy.deepcopy(module).eval(), device)
        else:
            self._module = for_prediction(module, precision, device, remembers=True)
        self._normalise = Normaliser(windows.bands, device)
        self._pass, self._work, self._device, self._threads = windows, work, device, threads
        self._dtype = choose_dtype(precision, device)

    def __call__(self, job: Sequence[int]) -> list[T]:
        read = self._pass.read([self._pass.windows[number] for number in job])
        with ThreadPoolExecutor(self._threads) as pool:
            started = [pool.submit(self._run, batch) for batch in self._batches(job, read)]
            found = dict(pair for future in started for pair in future.result())
        return [found[number] for number in job]

    def _batches(self, job: Sequence[int], read: Iterable[_Raw]) -> Iterable[dict[int, _Raw]]:
        numbered = zip(job, read, strict=True)
        if self._pass.of_patches or not batches_windows(self._device):
            return ({number: raw} for number, raw in numbered)
        of_shapes: dict[object, dict[int, _Raw]] = {}
        for number, raw in numbered:
            of_shapes.setdefault(raw[0].shape, {})[number] = raw
        return of_shapes.values()

    def _run(self, batch: dict[int, _Raw]) -> list[tuple[int, T]]:
        pixels, labels = zip(*batch.values(), strict=True)
        targets = to_tensor(np.stack(labels), self._device)
        valid = (targets != NODATA).view(-1, *targets.shape[-2:])
        images = self._normalise(to_tensor(np.concatenate(pixels), self._device), valid)
        seeds, total = self._pass.seeds, len(self._pass.windows)
        with torch.no_grad(), autocast(self._dtype, self._device):
            outputs = [self._module] if self._pass.of_patches else self._module(images)
            parts = zip(batch, outputs, images.chunk(len(batch)), targets, strict=True)
            return [
                (n, self._work(out, Window(x, y, seeds[n], total, n))) for n, out, x, y in parts
            ]
