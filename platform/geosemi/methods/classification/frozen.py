"""The base of the methods that fit a head to a frozen encoder's features."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import ClassVar, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from datasets_ingest.errors import GeosemiError
from geosemi.methods.base import Fit, Method, Run, State
from geosemi.methods.classification.base import ClassifierConfig
from geosemi.methods.classification.passes import embed
from geosemi.methods.data import Data
from geosemi.nets.classifier import Classifier


class FrozenConfig(ClassifierConfig):
    TAKES_DEFAULT_ENCODER: ClassVar[bool] = True

    def check(self) -> None:
        if not self.encoder:
            raise GeosemiError(
                "The method works on a pretrained network's features. Give --encoder."
            )


class Heads(NamedTuple):
    layers: list[tuple[Tensor, Tensor]]  # a weight and a bias for each encoder
    values: dict[str, float]  # for the log


Config = TypeVar("Config", bound=FrozenConfig)


class FrozenMethod(Method[Config]):
    @classmethod
    @abstractmethod
    def fit_heads(
        cls, config: Config, views: Sequence[Tensor], labels: Tensor, classes: int
    ) -> Heads:
        """Fit to each encoder's features (N, D), whose first rows have the `labels`."""

    @classmethod
    def fit(cls, config: Config, data: Data, run: Run) -> Fit:
        network = cast(Classifier, run.pretrained.network(config, data))
        network.eval().requires_grad_(False)

        def compute() -> State:
            budget = run.steps * data.batch_size * data.side**2 / 1e6
            features, labels = embed(network, data.windows("labeled", budget), run)
            if (others := data.windows("unlabeled", budget)).windows:
                features = torch.cat([features, embed(network, others, run)[0]])
            views = features.split([head.in_features for head in network.heads], dim=1)
            work = partial(cls._on_device, config, views, labels, len(data.legend.classes))
            return run.on_device("Fit", work)._asdict()

        heads = Heads(**run.cached("heads", compute))
        for head, (weight, bias) in zip(network.heads, heads.layers, strict=True):
            head.load_state_dict({"weight": weight, "bias": bias})
        return Fit(network, values=heads.values)

    @classmethod
    def _on_device(
        cls, config: Config, views: Sequence[Tensor], labels: Tensor, classes: int, to: torch.device
    ) -> Heads:
        heads = cls.fit_heads(config, [view.to(to) for view in views], labels.to(to), classes)
        return heads._replace(layers=[(weight.cpu(), bias.cpu()) for weight, bias in heads.layers])
