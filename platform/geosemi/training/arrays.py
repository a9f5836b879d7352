"""Fitting any method on arrays in memory: no store, no folder, no GDAL, Ray or MLflow."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from datasets_ingest.batching import batched
from datasets_ingest.schema.legend import NODATA, UNLABELLED, Legend
from datasets_ingest.schema.manifest import Bands
from geosemi.methods.backend import TorchBackend
from geosemi.methods.base import State, T
from geosemi.methods.data import Data, Pass, Split, Window
from geosemi.samples import (
    WINDOW,
    PseudoLabels,
    RawBatch,
    ReadSteps,
    Windows,
    hashed_uniforms,
    worker_slots,
)
from geosemi.settings import Precision
from geosemi.training.checkpoints import Checkpoints, MemoryCheckpoints
from geosemi.training.job import LoopJob
from geosemi.training.loop import LogRecord
from geosemi.training.run import StagedRun
from geosemi.training.window_pass import WindowRunner, jobs_of

_PATCHES_A_CHUNK = 256


class Chips(NamedTuple):
    """Square images. A sample is a whole one, or a random window of it."""

    pixels: NDArray[Any]  # (N, C, S, S)
    target: NDArray[np.uint8]  # (N, S, S), or (N, 1, 1) for patches

    def take(self, numbers: Any) -> "Chips":
        return Chips(self.pixels[numbers], self.target[numbers])


@dataclass(frozen=True)
class _Samples:
    parts: Sequence[Chips]  # each gives `batch_size` samples to a step
    batch_size: int
    seed: int
    side: int

    @property
    def step_bytes(self) -> int:
        return self.batch_size * sum(part.pixels[0].nbytes for part in self.parts)

    def open(self) -> ReadSteps:
        return self._read

    def _read(self, steps: Sequence[int], rank: int, workers: int) -> Windows:
        slots, rows = worker_slots(self.batch_size, rank, workers), []
        for step in steps:
            for number, part in enumerate(self.parts):
                for which, d4, *at in (hashed_uniforms(self.seed, step, number, n) for n in slots):
                    planes = part.take(int(which * len(part.pixels)))
                    rows.append((*(self._window(each, at) for each in planes), np.uint8(8 * d4)))
        return Windows(*map(np.stack, zip(*rows, strict=True)))

    def _window(self, planes: NDArray[Any], at: Sequence[float]) -> NDArray[Any]:
        top, left = (int(share * max(0, planes.shape[-1] - self.side + 1)) for share in at[:2])
        return planes[..., top : top + self.side, left : left + self.side]


@dataclass(frozen=True, kw_only=True)
class ArrayData(Data):
    splits: Mapping[Split, Chips]

    @classmethod
    def of(
        cls,
        legend: Legend,
        bands: Bands,
        labelled: Chips,
        unlabelled: Chips | None = None,
        val: Chips | None = None,
        batch_size: int = 8,
        seed: int = 0,
        side: int | None = None,
    ) -> Self:
        """Any labels of `unlabelled` are dropped, and its nodata is kept."""
        none = labelled.take(slice(0))
        pixels, target = unlabelled or none
        hidden = Chips(pixels, np.where(target == NODATA, target, UNLABELLED))
        counts = np.bincount(labelled.target.ravel(), minlength=UNLABELLED)[: len(legend.classes)]
        splits: dict[Split, Chips] = {"labeled": labelled, "unlabeled": hidden, "val": val or none}
        return cls(
            splits=splits,
            legend=legend,
            bands=bands,
            class_counts=counts.tolist(),
            side=side or pixels.shape[-1],
            batch_size=batch_size,
            seed=seed,
            may_validate=val is not None,
            patches=labelled.pixels if target.shape[1:] == (1, 1) else None,
        )

    def windows(self, split: Split, megapixels: float | None = None, side: int = WINDOW) -> Pass:
        chips, of_patches = self.splits[split], self.patches is not None
        most = max(1, round(1e6 * megapixels / chips.pixels.shape[-1] ** 2)) if megapixels else None
        numbers = np.sort(np.random.default_rng(self.seed).permutation(len(chips.pixels))[:most])
        windows = batched(numbers, _PATCHES_A_CHUNK) if of_patches else numbers.tolist()

        def read(some: Sequence[Any]) -> Iterator[tuple[NDArray[Any], NDArray[Any]]]:
            return ((chips.pixels[np.atleast_1d(each)], chips.target[each]) for each in some)

        seeds = [self.seed << 32 | number for number in range(len(windows))]
        return Pass(windows, seeds, read, self.bands, of_patches)

    def samples(self, unlabelled: int | PseudoLabels) -> _Samples:
        labelled, others = self.splits["labeled"], self.splits["unlabeled"]
        if isinstance(unlabelled, PseudoLabels):
            others = others if len(others.pixels) else labelled
            whole, numbers = slice(0, others.pixels.shape[-1]), range(len(unlabelled.windows))
            labels = np.stack([unlabelled.of_pixels(number, whole, whole) for number in numbers])
            others, unlabelled = Chips(others.pixels[unlabelled.windows], labels), 1
        elif unlabelled and not len(others.pixels):
            raise ValueError("The method learns from unlabelled images, and there are none.")
        return _Samples([labelled, *[others] * unlabelled], self.batch_size, self.seed, self.side)

    def validation(self, rank: int, workers: int) -> list[Windows]:
        val = self.splits["val"]
        batches = batched(np.arange(len(val.pixels)), self.batch_size)[rank::workers]
        return [Windows(*val.take(batch), np.zeros(len(batch), np.uint8)) for batch in batches]


@dataclass(frozen=True, kw_only=True)
class MemoryRun(StagedRun):
    """Runs on one device of this process."""

    device: torch.device = field(default=torch.device("cpu"))
    precision: Precision = "auto"
    compile: bool = False
    on_step: Callable[[str, int, LogRecord | None], None] = lambda stage, step, record: None
    stages: Mapping[str, Checkpoints] = field(
        default_factory=lambda: defaultdict(MemoryCheckpoints)
    )

    def checkpoints(self, stage: str) -> Checkpoints:
        return self.stages[stage]

    def launch(self, job: LoopJob, stage: str) -> State:
        backend = TorchBackend(self.device, self.precision, self.compile)
        loop, read = job.start(backend), job.samples().open()
        if state := self.stages[stage].load_latest():
            loop.load_state_dict(state)
        steps = range(loop.step, job.loop.steps)
        batches = (RawBatch(step, job.data.batch_size, read([step], 0, 1)) for step in steps)
        job.run(loop, batches, self.stages[stage], partial(self.on_step, stage))
        return loop.state_dict()

    def map(
        self, label: str, windows: Pass, module: nn.Module, work: Callable[[Any, Window], T]
    ) -> list[T]:
        runner = WindowRunner(windows, module, work, self.precision, self.device, 1)
        return [result for job in jobs_of(windows) for result in runner(job)]

    def on_device(self, label: str, work: Callable[[torch.device], T]) -> T:
        return work(self.device)
