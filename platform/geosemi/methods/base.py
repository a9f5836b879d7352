"""The interface between the training loop and a method."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import torch
from torch import Tensor, nn

from datasets_ingest.schema.legend import NODATA, Legend
from geosemi.settings import Settings


@dataclass(frozen=True)
class Batch:
    """One worker's share of a step: the labelled samples, then the unlabelled ones.

    Attributes:
        step: The number of steps before this one.
        labelled: How many of the samples are labelled.
        image: The normalised images (B, C, H, W).
        target: Class indices (B, H, W), or (B, 1, 1) for patches. 254 is unlabelled, and 255 is
            nodata.
    """

    step: int
    labelled: int
    image: Tensor
    target: Tensor

    @property
    def valid(self) -> Tensor:
        return self.target != NODATA

    def split(self, count: int) -> list["Batch"]:
        """Split into at most `count` smaller batches, each with labelled and unlabelled samples
        alike.
        """
        if (count := min(count, self.labelled)) == 1:
            return [self]
        images, targets = (
            tensor.unflatten(0, (-1, self.labelled)).tensor_split(count, dim=1)
            for tensor in (self.image, self.target)
        )
        return [
            replace(self, labelled=x.shape[1], image=x.flatten(0, 1), target=y.flatten(0, 1))
            for x, y in zip(images, targets, strict=True)
        ]


class Backend(Protocol):
    """The device, the precision and the other workers. No call waits for the GPU."""

    device: torch.device
    rank: int
    workers: int

    def prepare(self, network: nn.Module) -> nn.Module:
        """Move to the device. Calling the result shares gradients between the workers."""

    def autocast(self) -> torch.autocast: ...

    def accumulating(self, prepared: nn.Module, last: bool) -> AbstractContextManager[None]:
        """Wrap a forward and a backward pass. Only the last one exchanges gradients."""

    def backward(self, loss: Tensor) -> None: ...

    def update(self, optimiser: torch.optim.Optimizer) -> None: ...

    def sum(self, value: Tensor) -> Tensor:
        """Sum over all workers."""

    def gather(self, rows: Tensor) -> Tensor:
        """Concatenate the rows of all workers, in rank order. Each must give as many."""

    def share_buffers(self, network: nn.Module) -> None:
        """Give every worker the batch statistics of the first, whose network is the one saved."""


class Stateful(Protocol):
    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: dict[str, Any], /) -> Any: ...


@dataclass(frozen=True)
class Context:
    bands: int
    legend: Legend
    class_counts: Sequence[int]  # of the labelled training pixels, or patches
    steps: int
    backend: Backend
    weights: Mapping[str, Tensor] | None = None  # the predictor's first, unless they are random


Config = TypeVar("Config", bound=Settings)


class Method(ABC, Generic[Config]):
    config_type: ClassVar[type[Settings]]
    generates: ClassVar[bool] = False  # whether its model can draw samples
    has_density: ClassVar[bool] = False  # and can tell how likely an image is

    predictor: nn.Module  # what is validated and saved
    state: dict[str, Stateful]  # all that a checkpoint must hold

    rollbacks = 0  # so far in this run; the loop counts them

    def __init__(self, config: Config, context: Context) -> None:
        self.config = config
        self.context = context

    @property
    def lr_scale(self) -> float:
        """The factor on learning rates, which is halved at each rollback."""
        return 0.5**self.rollbacks

    @abstractmethod
    def step(self, batch: Batch) -> dict[str, Tensor]:
        """Learn from one batch. Returns scalar loss terms, with their sum as `total`."""

    def report(self) -> dict[str, float]:
        """Return further metrics of the steps since the last call. All workers call it together."""
        return {}

    def instability(self, values: Mapping[str, float]) -> str | None:
        """Describe any sign of divergence in a record's finite metrics."""
        return None

    def before_validation(self) -> dict[str, float]:
        """Bring `predictor` up to date before a validation. May return further metrics."""
        return {}

    def samples(self) -> Tensor | None:
        """Return generated images to show after a validation, normalised and on the CPU."""
        return None
