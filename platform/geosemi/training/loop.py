"""Step, log, validate, checkpoint. The loop knows no method by name."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any, NamedTuple

import torch
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt
from torch import Tensor, nn

from datasets_ingest.errors import GeosemiError, counted
from geosemi.methods.backend import TorchBackend
from geosemi.methods.base import Batch, LoopMethod, State, Stateful
from geosemi.settings import Settings
from geosemi.training.checkpoints import BackgroundWriter, Checkpoints
from geosemi.training.utilisation import Utilisation
from geosemi.training.validation import Validation

ROLLBACKS, RESTORED = "stability/rollbacks", "stability/restored_step"


class LoopConfig(Settings):
    HELP_GROUP = "Validation, checkpoints and logging"

    steps: PositiveInt = 1000
    """Number of training steps."""
    log_every: PositiveInt = 100
    """Steps between logging the losses and the speed."""
    val_every: PositiveInt = 500
    """Steps between validations. The best one's weights become the saved model."""
    patience: NonNegativeInt = 0
    """Early stopping: end after this many validations without improvement. 0 is off."""
    val_megapixels: PositiveFloat = 64
    """Maximum validation data to score during training. The final score uses all of it."""
    checkpoint_every: PositiveInt = 500
    """Steps between checkpoints."""
    max_rollbacks: NonNegativeInt = 0
    """Maximum number of restarts after divergence. Each reloads the last checkpoint and halves the
    learning rate."""

    def is_finished(self, step: int, best: State | None) -> bool:
        overdue = best and self.patience and step - best["step"] >= self.patience * self.val_every
        return step >= self.steps or bool(overdue)


class LogRecord(NamedTuple):
    """What was measured after `step` steps."""

    step: int
    values: dict[str, float]


class DivergedError(GeosemiError):
    """Training diverged. All workers raise it together, and a restart would meet it again."""

    @property
    def cause(self) -> str:
        """The message without its fix."""
        return f"{str(self).partition('. ')[0]}."


class _Meter:
    """Sums the loss terms on the device, so that no step waits for the GPU."""

    def __init__(self, device: torch.device) -> None:
        self._utilisation = Utilisation(device)
        self._first_started, self._all_samples = time.perf_counter(), 0
        self.restart()

    def restart(self) -> None:
        self.terms: dict[str, Tensor] = {}
        self.steps = self.samples = 0
        self.waited = 0.0
        self.started = time.perf_counter()

    def add(self, terms: dict[str, Tensor], samples: int, waited: float) -> None:
        self.terms = {name: self.terms.get(name, 0) + term.detach() for name, term in terms.items()}
        self.steps += 1
        self.samples += samples
        self._all_samples += samples
        self.waited += waited

    def read(self, backend: TorchBackend) -> dict[str, float]:
        system = self._utilisation.read()
        own = torch.tensor([self.waited, *system.values()], device=backend.device)
        means = (backend.sum(torch.stack([*self.terms.values(), *own])) / backend.workers).tolist()
        terms, (mean_wait, *used) = means[: len(self.terms)], means[len(self.terms) :]
        seconds, overall = (time.perf_counter() - t for t in (self.started, self._first_started))
        memory = backend.peak_memory()
        return {
            **({"speed/gpu_peak_gb": memory / 1e9} if memory else {}),
            **{f"loss/{name}": t / self.steps for name, t in zip(self.terms, terms, strict=True)},
            "speed/samples_per_second": self.samples * backend.workers / seconds,
            "speed/overall_samples_per_second": self._all_samples * backend.workers / overall,
            "speed/data_wait_share": min(1.0, mean_wait / seconds),
            **dict(zip(system, used, strict=True)),
        }


class Loop:
    def __init__(
        self, method: LoopMethod[Any], backend: TorchBackend, config: LoopConfig, seed: int
    ) -> None:
        self.method, self.backend, self._config, self._seed = method, backend, config, seed
        self._parts: dict[str, Stateful] = {**method.state, "gradient_scaler": backend.scaler}
        self.step = 0
        self.history: list[LogRecord] = []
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
        self.history = [LogRecord(*row) for row in state["history"]]
        self.method.rollbacks = sum(ROLLBACKS in row.values for row in self.history)
        self._load_parts(state)

    def _load_parts(self, state: State) -> None:
        for name, part in self._parts.items():
            if state["parts"][name]:  # the scaler's is empty unless the device used float16
                part.load_state_dict(state["parts"][name])

    @property
    def _finished(self) -> bool:
        return self._config.is_finished(self.step, self._best)

    def run(
        self,
        batches: Iterator[Batch],
        validate: Callable[[nn.Module], Validation],
        checkpoints: Checkpoints,
        on_step: Callable[[int, LogRecord | None], None],
    ) -> None:
        with closing(BackgroundWriter(checkpoints)) as writer:
            config, meter = self._config, _Meter(self.backend.device)
            if config.max_rollbacks and not self.step:
                self._save(writer)  # something to go back to
            while not self._finished:
                asked = time.perf_counter()
                batch = next(batches)
                waited = time.perf_counter() - asked
                if batch.step != self.step:
                    raise RuntimeError(f"The feed gave step {batch.step} in place of {self.step}.")
                # Seeded afresh each step, so that a checkpoint needs no generator state.
                self.backend.seed("step", self._seed, self.step, self.backend.rank)
                meter.add(self.method.step(batch), len(batch.image), waited)
                self.step += 1

                row = None
                if any(
                    map(self._due, (config.log_every, config.val_every, config.checkpoint_every))
                ):
                    row = self._record(meter, validate, writer)
                    meter.restart()
                on_step(self.step, row)

    def _due(self, every: int) -> bool:
        return self.step % every == 0 or self.step == self._config.steps

    def _record(
        self, meter: _Meter, validate: Callable[[nn.Module], Validation], writer: BackgroundWriter
    ) -> LogRecord:
        values = meter.read(self.backend) | self.method.report()
        if cause := self._divergence(values):
            values = self._roll_back(cause, writer)
        if self._due(self._config.val_every):
            values |= self.method.before_validation()
            values |= self._keep_if_best(validate(self.method.predictor))
        self.history.append(LogRecord(self.step, values))
        if cause or self._finished or self._due(self._config.checkpoint_every):
            self._save(writer)
        return self.history[-1]

    def _save(self, writer: BackgroundWriter) -> None:
        if self.backend.rank == 0:
            writer.save(self.step, self.state_dict())

    def _divergence(self, values: dict[str, float]) -> str | None:
        """Describe any divergence, from sums over the workers so that all of them agree."""
        # No loss has yet seen the weights of the last step.
        weights = self.method.predictor.state_dict().values()
        spoilt = self.backend.sum(torch.stack([~w.isfinite().all() for w in weights]).sum())
        if spoilt or not all(map(math.isfinite, values.values())):
            return "The loss stopped being finite"
        return self.method.instability(values)

    def _roll_back(self, cause: str, writer: BackgroundWriter) -> dict[str, float]:
        """Restore the last checkpoint's weights.

        The step count continues, so the retry has new samples.
        """
        done = self.method.rollbacks
        writer.wait()
        self.backend.sum(torch.ones(1)).item()  # the first worker has written it before any reads
        state = done < self._config.max_rollbacks and writer.checkpoints.load_latest()
        if not state:
            tried = f", after {counted(done, 'rollback')}" if done else ""
            raise DivergedError(
                f"{cause} by step {self.step}{tried}. Lower --learning-rate, or use --precision "
                "float32, with a new --out; or resume with a higher --max-rollbacks."
            )
        self._load_parts(state)
        self.backend.sum(torch.ones(1)).item()  # all have read it before the first writes the next
        self.method.rollbacks += 1
        return {ROLLBACKS: done + 1, RESTORED: state["step"]}

    def _keep_if_best(self, validation: Validation) -> dict[str, float]:
        if not all(map(math.isfinite, validation.values.values())):
            raise DivergedError(
                f"The network's output overflowed at step {self.step}. Lower --learning-rate, or "
                "use --precision float32, with a new --out."
            )
        if self._best is None or validation.score > self._best["score"]:
            weights = self.method.predictor.state_dict()
            self._best = {
                "step": self.step,
                "score": validation.score,
                "weights": {name: tensor.to("cpu", copy=True) for name, tensor in weights.items()},
            }
        return validation.values
