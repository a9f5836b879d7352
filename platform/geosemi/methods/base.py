"""What the loop gives a method, and what it asks of one."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Literal, Protocol, TypeVar

import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn

from datasets_ingest.classes import NODATA
from geosemi.nets.segmenter import NetworkSpec, Segmenter
from geosemi.settings import Settings

_WARM_UP_SHARE = 0.05


@dataclass(frozen=True)
class Batch:
    """This worker's share of a step: the labelled samples, then the unlabelled ones."""

    step: int
    labelled: int
    image: Tensor  # (B, C, H, W), normalised
    target: Tensor  # (B, H, W): a class index, UNLABELLED or NODATA

    @property
    def valid(self) -> Tensor:
        return self.target != NODATA


class Backend(Protocol):
    """The device, the precision and the other workers. No call waits for the GPU."""

    def prepare(self, network: nn.Module) -> nn.Module:
        """Move to the device. Calling the result shares gradients between the workers."""

    def autocast(self) -> torch.autocast: ...

    def global_mean(self, total: Tensor, count: Tensor) -> Tensor:
        """This worker's part of a mean over the global batch. Zero if nothing counts."""

    def descend(self, loss: Tensor, optimiser: torch.optim.Optimizer) -> None: ...


class Stateful(Protocol):
    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: dict[str, Any], /) -> Any: ...


@dataclass(frozen=True)
class Context:
    bands: int
    classes: int
    steps: int
    backend: Backend


class MethodConfig(Settings):
    width: PositiveInt = 64
    """Channels of the U-Net's first level."""
    learning_rate: PositiveFloat = 1e-4
    """Adam's learning rate."""
    schedule: Literal["constant", "cosine"] = "constant"
    """The learning rate over time; cosine warms up over the first 5 % of the steps."""

    def network_spec(self, bands: int, classes: int) -> NetworkSpec:
        return NetworkSpec(width=self.width, bands=bands, classes=classes)

    def rate_at(self, step: int, steps: int) -> float:
        if self.schedule == "constant":
            return self.learning_rate
        warmth = min(1.0, (step + 1) / (_WARM_UP_SHARE * steps))
        return self.learning_rate * warmth * (1 + math.cos(math.pi * step / steps)) / 2


Config = TypeVar("Config", bound=MethodConfig)


class Method(ABC, Generic[Config]):
    config_type: ClassVar[type[MethodConfig]]
    uses_unlabelled: ClassVar[bool]

    predictor: Segmenter  # what is validated and saved
    state: dict[str, Stateful]  # all that a checkpoint must hold

    def __init__(self, config: Config, context: Context) -> None:
        self.config = config
        self.context = context

    @abstractmethod
    def step(self, batch: Batch) -> dict[str, Tensor]:
        """Learn from one batch. Returns scalar loss terms, with their sum as `total`."""

    def make_adam(self, network: nn.Module) -> torch.optim.Optimizer:
        return torch.optim.Adam(network.parameters(), self.config.learning_rate, fused=True)

    def descend(self, loss: Tensor, optimiser: torch.optim.Optimizer, step: int) -> None:
        for group in optimiser.param_groups:
            group["lr"] = self.config.rate_at(step, self.context.steps)
        self.context.backend.descend(loss, optimiser)
