"""A run's task, bound to its data: all that differs between segmentation and classification."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import nn

from geosemi.artifacts.metrics_file import Report
from geosemi.console import Terminal
from geosemi.engine.initialisation import InitialState
from geosemi.feed.reader import SampleSource
from geosemi.methods.base import Method
from geosemi.nets.inputs import Normaliser
from geosemi.recipes.config import TrainConfig
from geosemi.training.backend import TorchBackend
from geosemi.training.checkpoints import State
from geosemi.training.validation import Validation

Validate = Callable[[nn.Module], Validation]


@dataclass(frozen=True)
class Task(ABC):
    """Made on the driver, and sent to every worker."""

    report_type: ClassVar[type[Report[Any]]]
    predictions: ClassVar[str]  # what OUT/predictions holds

    config: TrainConfig
    start: InitialState

    @abstractmethod
    def samples(self) -> SampleSource: ...

    @abstractmethod
    def make_method(self, backend: TorchBackend) -> Method[Any]: ...

    @abstractmethod
    def make_validator(self, backend: TorchBackend, normalise: Normaliser) -> Validate: ...

    def draw_samples(self, method: Method[Any]) -> bytes | None:
        """A PNG of what the method generates now, if it shows any."""
        return None

    @abstractmethod
    def publish(self, state: State, out: str, terminal: Terminal) -> Report[Any]:
        """The last checkpoint -> the saved model, its predictions, figures and scores."""
