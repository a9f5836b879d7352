"""The step of every method that trains one network. Each writes its own losses."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Generic, TypeVar, cast

import torch
from pydantic import NonNegativeFloat
from torch import Tensor, nn

from geosemi.losses.cross_entropy import class_weights
from geosemi.methods.backend import TorchBackend
from geosemi.methods.base import Batch, Context, LoopMethod
from geosemi.methods.encoders import NetworkConfig
from geosemi.methods.optimisation import EMA, OptimiserConfig
from geosemi.nets.classifier import Classifier
from geosemi.nets.segmenter import Segmenter
from geosemi.settings import Fraction

Part = TypeVar("Part")


def optimiser_step(
    backend: TorchBackend,
    prepared: nn.Module,
    optimiser: torch.optim.Optimizer,
    rate: float,
    passes: Sequence[Part],
    losses: Callable[[Part], dict[str, Tensor]],
) -> dict[str, Tensor]:
    """Accumulate the gradient of each pass's `total`, update once, and return the terms' sums."""
    optimiser.zero_grad()
    sums: dict[str, Tensor] = {}
    for part in passes:
        with backend.accumulating(prepared, last=part is passes[-1]):
            terms = losses(part)
            backend.backward(terms["total"])
        sums = {name: sums.get(name, 0) + term.detach() for name, term in terms.items()}
    for group in optimiser.param_groups:
        group["lr"] = rate * group.get("multiple", 1)
    backend.update(optimiser)
    return sums


class SingleNetworkConfig(NetworkConfig, OptimiserConfig):
    HELP_GROUP = "Optimisation"

    encoder_lr_mult: NonNegativeFloat = 1
    """The timm encoder's learning rate, as a multiple of --learning-rate."""
    freeze_norm: bool = True
    """Freeze the batch-normalisation statistics of a pretrained encoder."""
    class_weighting: Fraction = 0
    """Exponent p of the class weights, weight = frequency^-p. 0 is unweighted; 1 is inverse
    frequency."""


Config = TypeVar("Config", bound=SingleNetworkConfig)
Student = TypeVar("Student", bound=Segmenter | Classifier)
Counts = TypeVar("Counts")


class SingleNetworkMethod(LoopMethod[Config], Generic[Config, Student, Counts]):
    def __init__(self, config: Config, context: Context) -> None:
        super().__init__(config, context)
        self._encoders: list[nn.Module] = []  # the timm networks, which have a rate of their own
        self.student = self.start_student()
        self.network = self.build(self.student)
        self.prepared = context.backend.prepare(self.network)
        self._optimiser = self.make_optimiser()
        self.predictor = self.student
        self.state = {"network": self.network, "optimiser": self._optimiser}
        self._ema = EMA(self.student, config.ema) if config.ema else None
        if self._ema:
            self.predictor = self.state["average"] = self._ema.network
        counts = torch.tensor(context.data.class_counts, device=context.backend.device)
        self.class_weights = class_weights(counts, config.class_weighting)

    def start_student(self) -> Student:
        """Build a student with the run's initial weights."""
        config, weights = self.config, self.context.weights
        student = cast(Student, config.make_network(self.context.data))
        if weights:
            student.load_state_dict(weights)
        if config.trained_encoder:
            self._encoders.append(student.encoder)
        if config.trained_encoder and config.freeze_norm and weights:
            for layer in student.encoder.modules():
                layer.training &= not isinstance(layer, nn.BatchNorm2d)
        return student

    def build(self, student: Student) -> nn.Module:
        """Return the module to train: the student, with any auxiliary parts."""
        return student

    @abstractmethod
    def count(self, batch: Batch) -> Counts:
        """Count what each pass divides its sums by."""

    @abstractmethod
    def losses(self, batch: Batch, counts: Counts) -> dict[str, Tensor]:
        """Compute the loss terms in one pass through `self.prepared`.

        Their weighted sum is `total`.
        """

    def step(self, batch: Batch) -> dict[str, Tensor]:
        backend = self.context.backend
        counts, passes = self.count(batch), batch.split(self.config.accumulate)
        rate = self.config.rate_at(batch.step, self.context.steps) * self.lr_scale
        losses = partial(self.losses, counts=counts)
        sums = optimiser_step(backend, self.prepared, self._optimiser, rate, passes, losses)
        if self._ema:
            # A checkpoint holds one worker's average, so all must have the same.
            backend.share_buffers(self.student)
            self._ema.update(batch.step)
        return sums

    def make_optimiser(self) -> torch.optim.Optimizer:
        slower = [weight for encoder in self._encoders for weight in encoder.parameters()]
        apart = set(slower)
        groups = [{"params": [p for p in self.network.parameters() if p not in apart]}]
        if slower:
            groups.append({"params": slower, "multiple": self.config.encoder_lr_mult})  # type: ignore[dict-item]
        return torch.optim.AdamW(groups, weight_decay=self.config.weight_decay, fused=True)
