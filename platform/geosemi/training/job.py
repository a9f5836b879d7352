"""One training loop with all that it needs. A run makes it, and sends it to every worker."""

from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import torch

from geosemi.methods.backend import TorchBackend
from geosemi.methods.base import Context, LoopMethod
from geosemi.methods.data import Data
from geosemi.methods.encoders import NetworkConfig
from geosemi.nets.blocks import Weights
from geosemi.nets.inputs import Normaliser
from geosemi.samples import PseudoLabels, RawBatch, SampleSource
from geosemi.training.batches import device_batches
from geosemi.training.checkpoints import Checkpoints
from geosemi.training.loop import LogRecord, Loop, LoopConfig
from geosemi.training.validation import PatchValidator, WindowValidator


@dataclass(frozen=True)
class LoopJob:
    method: type[LoopMethod[Any]]
    config: NetworkConfig
    loop: LoopConfig
    data: Data
    unlabelled: int | PseudoLabels = 0
    weights: Weights | None = None

    def samples(self) -> SampleSource:
        return self.data.samples(self.unlabelled)

    def start(self, backend: TorchBackend) -> Loop:
        """Build the method, and a loop at step 0."""
        torch.manual_seed(self.data.seed)
        codebook = self.unlabelled.codebook if isinstance(self.unlabelled, PseudoLabels) else None
        context = Context(self.data, self.loop.steps, backend, self.weights, codebook)
        return Loop(self.method(self.config, context), backend, self.loop, self.data.seed)

    def run(
        self,
        loop: Loop,
        raw_batches: Iterable[RawBatch],
        checkpoints: Checkpoints,
        on_step: Callable[[int, LogRecord | None], None] = lambda step, record: None,
    ) -> None:
        """Train to the end, on this worker's batches from the loop's step on."""
        data, backend = self.data, loop.backend
        normalise = Normaliser(data.bands, backend.device)
        validate = (WindowValidator if data.patches is None else PatchValidator)(
            data.validation(backend.rank, backend.workers), data.legend, normalise, backend
        )
        with closing(device_batches(raw_batches, normalise, backend.device)) as batches:
            loop.run(batches, validate, checkpoints, on_step)
