"""Runs a module once over some windows of a store, through the executor."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from datasets_ingest.batching import batched
from datasets_ingest.rasters.gdal import gdal_env
from datasets_ingest.schema.legend import NODATA, UNLABELLED
from datasets_ingest.schema.manifest import Bands
from datasets_ingest.stores.scenes import Store, WindowReader
from geosemi.feed.sampler import Sample
from geosemi.methods.segmentation.stages import Module, T, Window
from geosemi.nets.blocks import fuse_conv_bn, on_device
from geosemi.nets.inputs import Normaliser, to_tensor
from geosemi.nets.precision import autocast, choose_dtype
from geosemi.recipes.config import SegmentationRun
from geosemi.runtime.executor import Executor
from geosemi.runtime.resources import MapPlan

_WINDOWS_A_JOB = 16


@dataclass
class _Worker(Generic[Module, T]):
    store: Store
    bands: Bands
    config: SegmentationRun
    plan: MapPlan
    module: Module
    work: Callable[[Module, Window], T]
    total: int

    @property
    def _device(self) -> torch.device:
        return torch.device("cuda" if self.plan.gpu else "cpu")

    @cached_property
    def _prepared(self) -> Module:
        return on_device(fuse_conv_bn(self.module), self._device)

    def __call__(self, job: Sequence[tuple[int, Sample]]) -> list[T]:
        # One thread a window, so that no sum's order depends on how many workers share the CPUs.
        torch.set_num_threads(1)
        module, device = self._prepared, self._device
        normalise, dtype = Normaliser(self.bands, device), self.config.predict.precision

        def run(number: int, pixels: NDArray[Any], labels: NDArray[np.uint8]) -> T:
            target = to_tensor(labels, device)
            image = normalise(to_tensor(pixels[None], device), target[None] != NODATA)
            window = Window(image, target, self.config.feed.seed << 32 | number, self.total)
            with torch.no_grad(), autocast(choose_dtype(dtype, device), device):
                return self.work(module, window)

        reader, started = WindowReader(self.store.manifest.legend), []
        with ThreadPoolExecutor(self.plan.threads) as pool, gdal_env(sidecars=False):
            for number, sample in job:
                files = self.store.files(sample.area)
                files = files if sample.labelled else files._replace(mask=None)
                started.append(pool.submit(run, number, *reader.read(files, sample.box)))
            return [future.result() for future in started]


@dataclass(frozen=True)
class WindowPass:
    store: Store
    config: SegmentationRun
    executor: Executor

    def map(
        self,
        label: str,
        windows: Sequence[Sample],
        bands: Bands,
        module: Module,
        work: Callable[[Module, Window], T],
    ) -> list[T]:
        """Return `work` of each window, in their order. `bands` normalise the pixels."""
        jobs = batched(list(enumerate(windows)), _WINDOWS_A_JOB)
        plan = self.executor.capacity.plan_prediction(self.config.compute, len(jobs))
        worker = _Worker(self.store, bands, self.config, plan, module, work, len(windows))
        return [row for rows in self.executor.gather(label, worker, jobs, plan) for row in rows]

    def pseudo_label(self, windows: Sequence[Sample], bands: Bands, teacher: nn.Module) -> Tensor:
        """Return the teacher's classes in each window, as `PseudoLabels.labels`."""
        maps = self.map("Pseudo-label", windows, bands, teacher, _classify)
        size = [max(classes.shape[axis] for classes in maps) for axis in (0, 1)]
        labels = np.full((len(maps), *size), UNLABELLED, np.uint8)
        for padded, classes in zip(labels, maps, strict=True):
            padded[: classes.shape[0], : classes.shape[1]] = classes
        return torch.from_numpy(labels)


def _classify(teacher: nn.Module, window: Window) -> NDArray[np.uint8]:
    _, classes = teacher(window.image)[0].max(dim=0)
    return np.asarray(classes.byte().masked_fill(window.target == NODATA, UNLABELLED).cpu())
