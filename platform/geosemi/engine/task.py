"""A run's task, bound to its data: all that differs between segmentation and classification."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from torch import nn

from geosemi.artifacts.metrics_file import Report
from geosemi.engine.initialisation import InitialState
from geosemi.feed.reader import SampleSource
from geosemi.methods.base import Method
from geosemi.nets.inputs import Normaliser
from geosemi.recipes.config import TrainConfig
from geosemi.runtime.executor import Executor
from geosemi.training.backend import TorchBackend
from geosemi.training.checkpoints import State
from geosemi.training.validation import Validation

if TYPE_CHECKING:
    from geosemi.engine.trainer import Trainer

Validate = Callable[[nn.Module], Validation]


@dataclass(frozen=True)
class Task(ABC):
    """A task with its config and data. It is made on the driver, and sent to every worker."""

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
        """Return a PNG of what the method generates now, if it shows any."""
        return None

    def run_earlier_stages(self, trainer: "Trainer", stage: str = "") -> "Task":
        """Run any stages that the loop of `stage` needs, and return the task for that loop.

        If the method has no loop, they end with the stage's last checkpoint.
        """
        return self

    def score_fitted(self, trainer: "Trainer") -> float | None:
        """Return the trained model's validation score, if it is more than the loop's network."""
        return None

    def run_later_stages(self, state: State, trainer: "Trainer") -> "Task":
        """Run any stages after the main one, which may replace the best weights in `state`.

        Returns the task that exports them.
        """
        return self

    @abstractmethod
    def export_and_evaluate(self, state: State, executor: Executor, out: str) -> Report[Any]:
        """Save the checkpoint's best model to `out`, with its predictions, figures and scores."""
