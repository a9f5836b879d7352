"""The interface between a method with several stages and the task that runs them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from numpy.typing import NDArray

from geosemi.methods.base import Method
from geosemi.methods.classification.base import ClassifierConfig
from geosemi.nets.blocks import Weights
from geosemi.nets.classifier import Classifier, ClassifierSpec

T = TypeVar("T")


class Extractor(Protocol):
    """Runs a network on raw patches."""

    def levels(self, pixels: NDArray[Any]) -> list[NDArray[Any]]: ...

    def features(self, pixels: NDArray[Any]) -> NDArray[Any]: ...


class Stages(Protocol):
    """What a run offers to the stages after its main one. No finished stage is repeated."""

    @property
    def spec(self) -> ClassifierSpec:
        """The network of the main stage."""

    @property
    def seed(self) -> int: ...

    @property
    def labels(self) -> NDArray[Any]:
        """The class index of each labelled training patch."""

    def cached(self, name: str, compute: Callable[[], Weights]) -> Weights:
        """Compute a stage's weights, or load them if an earlier command has."""

    def train(
        self,
        name: str,
        method: type[Method[Any]],
        config: ClassifierConfig,
        steps: int,
        batch_size: int | None,
    ) -> Weights:
        """Train another method from the run's pretrained weights, and return its best ones."""

    def map_labelled(
        self, label: str, network: Classifier, work: Callable[[Extractor, NDArray[Any], int], T]
    ) -> list[T]:
        """Call `work` with each chunk of the labelled patches and a seed, on the run's workers."""


class MultiStage(ABC):
    """A classification method whose model takes further stages after the training loop."""

    @staticmethod
    @abstractmethod
    def later_stages(
        config: Any, weights: Weights, stages: Stages
    ) -> tuple[ClassifierSpec, Weights]:
        """Turn the main stage's best weights into the network to save, and its weights."""
