"""A method is one call, `fit`. It asks its run for training loops, passes and cached stages."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from datasets_ingest.schema.legend import NODATA
from geosemi.methods.backend import TorchBackend
from geosemi.methods.data import Data, Pass, Window
from geosemi.methods.encoders import NetworkConfig, Pretrained
from geosemi.nets.blocks import Weights
from geosemi.samples import PseudoLabels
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
        """Split into at most `count` batches, each with labelled and unlabelled samples alike."""
        if (count := min(count, self.labelled)) == 1:
            return [self]
        parts: dict[str, Any] = {
            name: value.unflatten(0, (-1, self.labelled)).tensor_split(count, dim=1)
            for name, value in vars(self).items()
            if isinstance(value, Tensor)
        }
        return [
            replace(
                self, labelled=first.shape[1], **{k: v[n].flatten(0, 1) for k, v in parts.items()}
            )
            for n, first in enumerate(parts["image"])
        ]


class Stateful(Protocol):
    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: dict[str, Any], /) -> Any: ...


@dataclass(frozen=True)
class Context:
    data: Data
    steps: int
    backend: TorchBackend
    weights: Mapping[str, Tensor] | None = None  # the predictor's first, unless they are random
    codebook: NDArray[Any] | None = None  # of the unlabelled samples' targets, if they have one


History = Sequence[tuple[int, dict[str, float]]]
State = dict[str, Any]  # tensors and plain values
View = Callable[[NDArray[Any], NDArray[Any]], NDArray[Any]]  # pixels and their validity -> picture
T = TypeVar("T")
Config = TypeVar("Config", bound=Settings)


class Fit(NamedTuple):
    """A fitted model, and what else of its fitting is reported."""

    module: nn.Module
    step: int = 1
    curves: Mapping[str, History] = {}  # by stage
    is_validated: bool = False  # whether the main stage's history has this very module's score
    values: Mapping[str, float] = {}  # metrics of a fit that had no loop to log them
    chosen: Mapping[str, Any] = {}  # settings that validation chose, which a refit takes over
    baselines: Mapping[str, nn.Module] = {}  # to score beside it, by their methods' names
    views: Mapping[str, View] = {}  # further panels for the figures, by title
    last: Mapping[str, Tensor] = {}  # all that a loop has trained, at its last step


class Run(Protocol):
    """Where a fit's work is done and kept. A stage that has finished is never repeated."""

    @property
    def pretrained(self) -> Pretrained: ...

    @property
    def steps(self) -> int:
        """The length of the main stage."""

    def cached(self, stage: str, compute: Callable[[], State]) -> State:
        """Compute a stage's result, or load it."""

    def train(
        self,
        stage: str,
        method: type["LoopMethod[Any]"],
        config: NetworkConfig,
        data: Data,
        unlabelled: int | PseudoLabels = 0,
        start: Weights | None = None,
        **loop: int,
    ) -> Fit:
        """Run the training loop, and return its best network. The main stage has no name.

        It starts from `start`, or else from the pretrained weights. `loop` overrides the run's
        loop settings.
        """

    def map(
        self, label: str, windows: Pass, module: nn.Module, work: Callable[[Any, Window], T]
    ) -> list[T]:
        """Call `work` on each window, on a worker's device.

        It gets the module's output for a scene's window, since a GPU takes those in batches. With a
        chunk of patches, it gets the module itself.
        """

    def on_device(self, label: str, work: Callable[[torch.device], T]) -> T:
        """Call `work` once, on a worker."""


class Method(ABC, Generic[Config]):
    config_type: ClassVar[type[Settings]]
    has_loop: ClassVar[bool] = True  # whether the loop's flags apply
    generates: ClassVar[bool] = False  # whether its model can draw samples
    has_density: ClassVar[bool] = False  # and can tell how likely an image is
    least_window: ClassVar[int] = 0  # to map with, if it trains on smaller windows or on none

    @classmethod
    @abstractmethod
    def fit(cls, config: Config, data: Data, run: Run) -> Fit: ...


class LoopMethod(Method[Config]):
    """A method that the training loop can step through. Each worker has an instance."""

    predictor: nn.Module  # what is validated and saved
    state: dict[str, Stateful]  # all that a checkpoint must hold

    is_staged: ClassVar[bool] = False  # whether its short loops alternate with passes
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
        """Return further metrics, which cost too much for every record."""
        return {}

    def samples(self) -> Tensor | None:
        """Return generated images to show after a validation, normalised and on the CPU."""
        return None
