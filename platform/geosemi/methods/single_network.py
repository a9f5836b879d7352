"""The step of every method that trains one network. Each writes its own losses."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Annotated, ClassVar, Generic, Literal, TypeVar

import torch
from pydantic import BeforeValidator, Field, NonNegativeFloat
from torch import Tensor, nn

from geosemi.losses.cross_entropy import class_weights
from geosemi.methods.base import Backend, Batch, Context, Method
from geosemi.methods.optimisation import EMA, OptimiserConfig
from geosemi.nets.blocks import Weights
from geosemi.nets.classifier import Classifier
from geosemi.nets.segmenter import Segmenter
from geosemi.settings import Fraction, Settings

if TYPE_CHECKING:
    from geosemi.nets.timm_encoder import TimmEncoder

Part = TypeVar("Part")


def optimiser_step(
    backend: Backend,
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


class EncoderConfig(Settings):
    HELP_GROUP = "Network"
    TAKES_DEFAULT_ENCODER: ClassVar[bool] = False  # if the user names none

    encoder: Annotated[str, Field(min_length=1)] | None = None
    """A pretrained encoder: a timm network such as resnet34, or facebook/dinov2-small."""
    encoder_stride: Annotated[
        Literal[8, 16, 32], BeforeValidator(lambda v: int(v) if str(v).isdecimal() else v)
    ] = 32
    """Output stride of the timm encoder. Its deeper stages are dropped."""

    @property
    def whole_encoder(self) -> bool:
        """Whether the encoder keeps its original classification head."""
        return False

    @property
    def trained_encoder(self) -> str | None:
        """The encoder, if it is a part of the method's network."""
        return self.encoder

    @property
    def reads_tokens(self) -> bool:
        """Whether a transformer gives its blocks as they are, in place of a pyramid."""
        return False

    def build_encoder(self, bands: int, weights: Weights | None) -> "TimmEncoder":
        from geosemi.nets.timm_encoder import TimmEncoder
        from geosemi.nets.transfer import TransferEncoder

        name, stride = str(self.encoder), self.encoder_stride
        if self.whole_encoder:
            return TransferEncoder(name, bands, stride, weights)
        return TimmEncoder(name, bands, stride, weights, self.reads_tokens)

    @property
    def advice_without_weights(self) -> str:
        """The end of the message about pretrained weights that cannot be downloaded."""
        return ", or train without: --no-pretrained"

    def unused(self) -> dict[str, str]:
        keys = [key for key in self.fields() if key.startswith("encoder_") or key == "freeze_norm"]
        return super().unused() | dict.fromkeys(
            () if self.encoder else keys, "there is no --encoder"
        )


class SingleNetworkConfig(EncoderConfig, OptimiserConfig):
    HELP_GROUP = "Optimisation"

    encoder_rate: NonNegativeFloat = 1
    """The timm encoder's learning rate, as a multiple of --learning-rate."""
    freeze_norm: bool = True
    """Freeze the batch-normalisation statistics of a pretrained encoder."""
    class_weighting: Fraction = 0
    """Exponent p of the class weights, weight = frequency^-p. 0 is unweighted; 1 is inverse
    frequency."""


Config = TypeVar("Config", bound=SingleNetworkConfig)
Student = TypeVar("Student", bound=Segmenter | Classifier)
Counts = TypeVar("Counts")


class SingleNetworkMethod(Method[Config], Generic[Config, Student, Counts]):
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
        counts = torch.tensor(context.class_counts, device=context.backend.device)
        self.class_weights = class_weights(counts, config.class_weighting)

    @abstractmethod
    def make_student(self) -> Student: ...

    def start_student(self) -> Student:
        """Build a student with the run's initial weights."""
        student, config, weights = self.make_student(), self.config, self.context.weights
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
            groups.append({"params": slower, "multiple": self.config.encoder_rate})  # type: ignore[dict-item]
        return torch.optim.AdamW(groups, weight_decay=self.config.weight_decay, fused=True)
