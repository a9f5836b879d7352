"""The base of the methods that fit a head to a frozen encoder's features.

A step only embeds patches. The feed's first pass shows each once, so one pass is all it takes.
"""

from typing import ClassVar, TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from datasets_ingest.errors import GeosemiError
from datasets_ingest.schema.legend import UNLABELLED
from geosemi.methods.base import Batch, Method
from geosemi.methods.classification.base import ClassifierConfig, PatchContext
from geosemi.methods.classification.networks import make_classifier
from geosemi.nets.blocks import on_device
from geosemi.nets.classifier import Classifier


class FrozenConfig(ClassifierConfig):
    TAKES_DEFAULT_ENCODER: ClassVar[bool] = True

    def check(self) -> None:
        if not self.encoder:
            raise GeosemiError(
                "The method works on a pretrained network's features. Give --encoder."
            )

    def useful_steps(self, batches: int) -> int:
        return batches


Config = TypeVar("Config", bound=FrozenConfig)


class _FeatureBank(nn.Module):
    """The features of the first patches that the feed gives. Every worker has all of them."""

    features: Tensor
    labels: Tensor
    filled: Tensor

    def __init__(self, size: int, dimensions: int) -> None:
        super().__init__()
        self.register_buffer("features", torch.zeros(size, dimensions))
        self.register_buffer("labels", torch.full((size,), UNLABELLED))
        self.register_buffer("filled", torch.zeros(size, dtype=torch.bool))


class FrozenMethod(Method[Config]):
    context: PatchContext
    predictor: Classifier

    def __init__(self, config: Config, context: PatchContext) -> None:
        super().__init__(config, context)
        spec = config.network_spec(context.bands, context.side, len(context.legend.classes))
        self.predictor = make_classifier(spec).eval().requires_grad_(False)
        if context.weights:
            self.predictor.load_state_dict(context.weights)
        on_device(self.predictor, context.backend.device)
        most = context.steps * context.batch_size
        dimensions = sum(head.in_features for head in self.predictor.heads)
        self._labelled, self._unlabelled = (
            _FeatureBank(min(size, most), dimensions).to(context.backend.device)
            for size in (sum(context.class_counts), context.training_patches)
        )
        self.state = {
            "network": self.predictor,
            "labelled": self._labelled,
            "unlabelled": self._unlabelled,
        }

    def step(self, batch: Batch) -> dict[str, Tensor]:
        backend, network = self.context.backend, self.predictor
        first = batch.step * self.context.batch_size
        halves = zip(batch.image.chunk(2), batch.target.chunk(2), strict=True)
        for bank, (image, target) in zip((self._labelled, self._unlabelled), halves, strict=True):
            if (room := len(bank.features) - first) > 0:
                with backend.autocast():
                    features = backend.gather(network.pool(network.encode(image)))[:room]
                places = slice(first, first + len(features))
                bank.features[places], bank.filled[places] = features, True
                bank.labels[places] = backend.gather(target.flatten().long())[:room]
        logits, labels = network.decide(self._labelled.features), self._labelled.labels
        loss = functional.cross_entropy(logits, labels, ignore_index=UNLABELLED)
        return {"total": loss, "cross_entropy": loss}

    def embedded(self) -> tuple[Tensor, Tensor]:
        """Return the features so far, those of the labelled patches first, and their labels."""
        features = torch.cat([b.features[b.filled] for b in (self._labelled, self._unlabelled)])
        return features, self._labelled.labels[self._labelled.filled]
