"""The interface between a segmentation method with several stages and the task that runs them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor, nn

from datasets_ingest.schema.manifest import Bands
from geosemi.methods.base import Batch, Method
from geosemi.nets.blocks import Weights
from geosemi.nets.ensemble import Ensemble
from geosemi.nets.segmenter import Segmenter

T = TypeVar("T")
Module = TypeVar("Module", bound=nn.Module)


class Window(NamedTuple):
    """One of the windows of a pass over a split."""

    image: Tensor  # (1, C, H, W), normalised
    target: Tensor  # (H, W): a class index, UNLABELLED or NODATA
    seed: int
    of: int  # windows in the pass

    def uniforms(self, count: int) -> Tensor:
        generator = torch.Generator().manual_seed(self.seed)
        return torch.rand(count, generator=generator).to(self.image.device)


class Stages(Protocol):
    """What a run offers to the stages around its main one. No finished stage is repeated."""

    @property
    def bands(self) -> Bands: ...

    @property
    def class_counts(self) -> Sequence[int]: ...

    @property
    def seed(self) -> int: ...

    @property
    def may_validate(self) -> bool:
        """Whether validation may make choices. In a cross-validation or a refit it may not."""

    def frozen_encoder(self) -> tuple[nn.Module, list[int]]:
        """Return the run's pretrained encoder, and the positions of the bands that it takes."""

    def saved_teacher(self) -> "Teacher":
        """Return the model of --teacher."""

    def cached(self, name: str, compute: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """Compute a stage's tensors and plain values, or load them if an earlier command has."""

    def map_windows(
        self,
        label: str,
        split: Literal["labeled", "val"],
        module: Module,
        work: Callable[[Module, Window], T],
        megapixels: float | None = None,
    ) -> list[T]:
        """Call `work` on windows with labels, on the run's workers. The default budget is
        --val-megapixels.
        """

    def train_supervised(self, share: float) -> Segmenter:
        """Train the method on the labels alone, for a share of the run's steps."""


class Teacher(NamedTuple):
    module: nn.Module
    bands: Bands  # what its input is normalised with
    weights: Weights | None = None  # for the student to start from


class Outcome(NamedTuple):
    module: Segmenter | Ensemble  # to save
    baselines: Mapping[str, Ensemble] = {}  # to score beside it, by their methods' names
    chosen: Mapping[str, Any] = {}  # settings that validation chose, which a refit takes over


class Staged(ABC):
    """A segmentation method whose model takes other work than one training loop."""

    @staticmethod
    @abstractmethod
    def finish(config: Any, network: Segmenter | None, stages: Stages) -> Outcome:
        """Return the model to save, given the main stage's best network."""


class Taught(Staged):
    """A method whose main stage learns from pseudo-labels that a teacher has made beforehand."""

    @staticmethod
    @abstractmethod
    def make_teacher(config: Any, stages: Stages) -> Teacher: ...


class Fitted(Staged, Method[Any]):
    """A method without a training loop: `finish` fits its model."""

    uses_unlabelled: ClassVar[bool] = False

    def step(self, batch: Batch) -> dict[str, Tensor]:
        raise TypeError(f"{type(self).__name__} takes no training steps.")
