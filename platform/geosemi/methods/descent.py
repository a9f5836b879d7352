"""The step of every method that trains one network with Adam. Each writes its own losses."""

from abc import abstractmethod
from typing import Annotated, Generic, Literal, TypeVar

import torch
from pydantic import BeforeValidator, Field, NonNegativeFloat
from torch import Tensor, nn

from geosemi.losses.cross_entropy import class_weights
from geosemi.methods.base import Batch, Context, Method
from geosemi.methods.optimisation import OptimiserConfig, RunningAverage
from geosemi.nets.classifier import Classifier
from geosemi.nets.segmenter import Segmenter
from geosemi.settings import Settings, Share

_RATE_AFTER_A_ROLLBACK = 0.5


class EncoderConfig(Settings):
    encoder: Annotated[str, Field(min_length=1)] | None = None
    """A timm network, such as resnet34, in place of the network's own encoder."""
    encoder_stride: Annotated[
        Literal[8, 16, 32], BeforeValidator(lambda v: int(v) if str(v).isdecimal() else v)
    ] = 32
    """8, 16 or 32: the timm network is cut off after the level of this stride."""

    def unused(self) -> dict[str, str]:
        keys = [key for key in self.fields() if key.startswith("encoder_") or key == "freeze_norm"]
        return super().unused() | dict.fromkeys(
            () if self.encoder else keys, "there is no --encoder"
        )


class DescentConfig(EncoderConfig, OptimiserConfig):
    encoder_rate: NonNegativeFloat = 1
    """The timm network's learning rate, as a multiple of --learning-rate."""
    freeze_norm: bool = True
    """Keep the batch statistics that a pretrained timm network came with."""
    class_weighting: Share = 0
    """A class weighs its share of the labels to the power of minus this. 1 evens them out."""


Config = TypeVar("Config", bound=DescentConfig)
Student = TypeVar("Student", bound=Segmenter | Classifier)
Counts = TypeVar("Counts")


class Descent(Method[Config], Generic[Config, Student, Counts]):
    def __init__(self, config: Config, context: Context) -> None:
        super().__init__(config, context)
        self.student = self.make_student()
        if context.weights:
            self.student.load_state_dict(context.weights)
        if config.encoder and config.freeze_norm and context.weights:
            for layer in self.student.encoder.modules():
                layer.training &= not isinstance(layer, nn.BatchNorm2d)
        self.network = self.build(self.student)
        self.prepared = context.backend.prepare(self.network)
        self._optimiser = self._make_adam()
        self.predictor = self.student
        self.state = {"network": self.network, "optimiser": self._optimiser}
        self._average = RunningAverage(self.student, config.ema) if config.ema else None
        if self._average:
            self.predictor = self.state["average"] = self._average.network
        counts = torch.tensor(context.class_counts, device=context.backend.device)
        self.class_weights = class_weights(counts, config.class_weighting)

    @abstractmethod
    def make_student(self) -> Student: ...

    def build(self, student: Student) -> nn.Module:
        """All that is trained."""
        return student

    @abstractmethod
    def count(self, batch: Batch) -> Counts:
        """What each pass divides its sums by."""

    @abstractmethod
    def losses(self, batch: Batch, counts: Counts) -> dict[str, Tensor]:
        """One pass through `self.prepared`. The terms' weighted sum is `total`."""

    def step(self, batch: Batch) -> dict[str, Tensor]:
        backend = self.context.backend
        counts, passes = self.count(batch), batch.split(self.config.accumulate)
        self._optimiser.zero_grad()
        sums: dict[str, Tensor] = {}
        for part in passes:
            with backend.accumulating(self.prepared, last=part is passes[-1]):
                terms = self.losses(part, counts)
                backend.backward(terms["total"])
            sums = {name: sums.get(name, 0) + term.detach() for name, term in terms.items()}
        rate = self.config.rate_at(batch.step, self.context.steps)
        for group in self._optimiser.param_groups:
            group["lr"] = rate * group.get("multiple", 1) * _RATE_AFTER_A_ROLLBACK**self.rollbacks
        backend.update(self._optimiser)
        if self._average:
            # A checkpoint holds one worker's average, so all must have the same.
            backend.share_buffers(self.student)
            self._average.update(batch.step)
        return sums

    def _make_adam(self) -> torch.optim.Optimizer:
        slower = list(self.student.encoder.parameters()) if self.config.encoder else []
        apart = set(slower)
        groups = [{"params": [p for p in self.network.parameters() if p not in apart]}]
        if slower:
            groups.append({"params": slower, "multiple": self.config.encoder_rate})  # type: ignore[dict-item]
        return torch.optim.AdamW(groups, weight_decay=self.config.weight_decay, fused=True)
