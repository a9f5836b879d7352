"""Runs a module on the windows of a pass, on one device."""

import copy
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic

import torch
from numpy.typing import NDArray

from datasets_ingest.batching import batched
from datasets_ingest.schema.legend import NODATA
from geosemi.methods.base import T
from geosemi.methods.data import Pass, Window
from geosemi.nets.blocks import Network, fuse_conv_bn, on_device
from geosemi.nets.inputs import Normaliser, to_tensor
from geosemi.nets.precision import autocast, choose_dtype
from geosemi.settings import Precision

_WINDOWS_A_JOB = 16


def jobs_of(windows: Pass) -> list[range]:
    return batched(range(len(windows.windows)), 1 if windows.of_patches else _WINDOWS_A_JOB)


class WindowRunner(Generic[Network, T]):
    def __init__(
        self,
        windows: Pass,
        module: Network,
        work: Callable[[Network, Window], T],
        precision: Precision,
        device: torch.device,
        threads: int,
    ) -> None:
        """`threads` run whole windows side by side, so their number cannot change a result."""
        own = copy.deepcopy(module).eval() if windows.of_patches else fuse_conv_bn(module)
        self._module, self._normalise = on_device(own, device), Normaliser(windows.bands, device)
        self._pass, self._work, self._device, self._threads = windows, work, device, threads
        self._dtype = choose_dtype(precision, device)

    def __call__(self, job: Sequence[int]) -> list[T]:
        read = self._pass.read([self._pass.windows[number] for number in job])
        with ThreadPoolExecutor(self._threads) as pool:
            started = [pool.submit(self._run, n, *raw) for n, raw in zip(job, read, strict=True)]
            return [future.result() for future in started]

    def _run(self, number: int, pixels: NDArray[Any], labels: NDArray[Any]) -> T:
        target = to_tensor(labels, self._device)
        valid = (target != NODATA).view(-1, *target.shape[-2:])
        image = self._normalise(to_tensor(pixels, self._device), valid)
        window = Window(image, target, self._pass.seeds[number], len(self._pass.windows))
        with torch.no_grad(), autocast(self._dtype, self._device):
            return self._work(self._module, window)
