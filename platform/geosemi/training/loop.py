"""Step, log, validate, checkpoint. The loop knows no method by name."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor

from datasets_ingest.errors import GeosemiError
from geosemi.methods.base import Batch, Method, Stateful
from geosemi.metrics.segmentation import Scores
from geosemi.nets.segmenter import Segmenter
from geosemi.settings import Settings
from geosemi.training.backend import TorchBackend
from geosemi.training.checkpoints import Checkpoints, State


class LoopConfig(Settings):
    steps: PositiveInt = 1000
    """Optimiser steps."""
    log_every: PositiveInt = 100
    """Steps between records of the losses and the speed."""
    val_every: PositiveInt = 500
    """Steps between validations. The best of them by mIoU is the saved model."""
    val_megapixels: PositiveFloat = 64
    """The most validation data to score during training. The final score uses all of it."""
    checkpoint_every: PositiveInt = 500
    """Steps between checkpoints."""


class Row(NamedTuple):
    """What was measured after `step` steps."""

    step: int
    values: dict[str, float]


class DivergedError(GeosemiError):
    """All workers raise it together, and a restart would meet it again."""


class _Meter:
    """Sums stay on the device, so that no step waits for the GPU."""

    def __init__(self) -> None:
        self.terms: dict[str, Tensor] = {}
        self.steps = self.samples = 0
        self.waited = 0.0
        self.started = time.perf_counter()

    def add(self, terms: dict[str, Tensor], samples: int, waited: float) -> None:
        self.terms = {name: self.terms.get(name, 0) + term.detach() for name, term in terms.items()}
        self.steps += 1
        self.samples += samples
        self.waited += waited

    def read(self, backend: TorchBackend) -> dict[str, float]:
        waited = torch.tensor(self.waited, device=backend.device)
        sums = backend.sum(torch.stack([*self.terms.values(), waited])) / backend.workers
        *terms, mean_wait = sums.tolist()
        seconds = time.perf_counter() - self.started
        return {
            **{f"loss/{name}": t / self.steps for name, t in zip(self.terms, terms, strict=True)},
            "speed/samples_per_second": self.samples * backend.workers / seconds,
            "speed/data_wait_share": min(1.0, mean_wait / seconds),
        }


class Loop:
    def __init__(
        self, method: Method[Any], backend: TorchBackend, config: LoopConfig, seed: int
    ) -> None:
        self._method, self._backend, self._config, self._seed = method, backend, config, seed
        self._parts: dict[str, Stateful] = {**method.state, "gradient_scaler": backend.scaler}
        self.step = 0
        self.history: list[Row] = []
        self._best: State | None = None

    def state_dict(self) -> State:
        return {
            "step": self.step,
            "history": self.history,
            "best": self._best,
            "parts": {name: part.state_dict() for name, part in self._parts.items()},
        }

    def load_state_dict(self, state: State) -> None:
        self.step, self._best = state["step"], state["best"]
        self.history = [Row(*row) for row in state["history"]]
        for name, part in self._parts.items():
            if state["parts"][name]:  # the scaler's is empty unless the device used float16
                part.load_state_dict(state["parts"][name])

    def run(
        self,
        batches: Iterator[Batch],
        validate: Callable[[Segmenter], Scores],
        checkpoints: Checkpoints,
        on_step: Callable[[int, Row | None], None],
    ) -> None:
        config, meter = self._config, _Meter()
        while self.step < config.steps:
            asked = time.perf_counter()
            batch = next(batches)
            waited = time.perf_counter() - asked
            if batch.step != self.step:
                raise RuntimeError(f"The feed gave step {batch.step} in place of {self.step}.")
            # Seeded afresh each step, so that a checkpoint needs no generator state.
            self._backend.seed("step", self._seed, self.step, self._backend.rank)
            meter.add(self._method.step(batch), len(batch.image), waited)
            self.step += 1

            row = None
            if any(map(self._due, (config.log_every, config.val_every, config.checkpoint_every))):
                row = Row(self.step, meter.read(self._backend) | self._method.report())
                self._check_finite(row)
                if self._due(config.val_every):
                    row.values.update(self._keep_if_best(validate(self._method.predictor)))
                self.history.append(row)
                if self._due(config.checkpoint_every) and self._backend.rank == 0:
                    checkpoints.save(self.step, self.state_dict())
                meter = _Meter()
            on_step(self.step, row)

    def _due(self, every: int) -> bool:
        return self.step % every == 0 or self.step == self._config.steps

    def _check_finite(self, row: Row) -> None:
        if not all(map(math.isfinite, row.values.values())):
            raise DivergedError(
                f"The loss stopped being finite by step {row.step}. Lower --learning-rate, or "
                "use --precision float32, with a new --out."
            )

    def _keep_if_best(self, scores: Scores) -> dict[str, float]:
        if self._best is None or scores.miou > self._best["miou"]:
            weights = self._method.predictor.state_dict()
            self._best = {
                "step": self.step,
                "miou": scores.miou,
                "weights": {name: tensor.to("cpu", copy=True) for name, tensor in weights.items()},
            }
        return {"val_windows/oa": scores.oa, "val_windows/miou": scores.miou}
