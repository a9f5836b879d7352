"""Labels spread over a frozen encoder's features. A linear head learns them, and is the model.

A step only embeds patches. The feed's first pass shows each once, so one pass is all it takes.
"""

from typing import Annotated, ClassVar

import torch
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt
from torch import Tensor, nn
from torch.nn import functional

from datasets_ingest.errors import GeosemiError
from datasets_ingest.schema.legend import UNLABELLED
from geosemi.methods.base import Batch, Method
from geosemi.methods.classification.base import ClassifierConfig, PatchContext
from geosemi.methods.classification.graph import balance, nearest_neighbours, propagate
from geosemi.methods.logistic import fit_logistic, mean_and_std
from geosemi.nets.blocks import on_device
from geosemi.nets.classifier import Classifier, TimmSpec
from geosemi.settings import Fraction

_DIMENSIONS = 128
_SMOOTHING_REACH, _SHARPENING = 0.5, 3
_HEAD_ROUNDS = 100


class PropagateConfig(ClassifierConfig):
    TAKES_DEFAULT_ENCODER: ClassVar[bool] = True

    neighbours: PositiveInt = 10
    """Nearest neighbours of each patch in the graph."""
    reach: Annotated[float, Field(gt=0, le=0.999)] = 0.99
    """Label propagation's alpha: the fraction of a label that passes along each edge."""
    alignment: Fraction = 1
    """Strength of aligning the pseudo-labels' class distribution with the labels', from 0 to 1."""
    std_pooling: bool = False
    """Describe a patch by each feature's standard deviation over it, as well as by its mean."""
    head_penalty: PositiveFloat = 1e-3
    """L2 penalty on the linear head's weights."""
    head_refits: NonNegativeInt = 0
    """Times that the head is fitted again, to its own predictions smoothed over the graph."""

    @property
    def reads_tokens(self) -> bool:
        return self.std_pooling

    def timm_spec(self, side: int) -> TimmSpec:
        return super().timm_spec(side).model_copy(update={"std_pooling": self.std_pooling})

    def check(self) -> None:
        if not self.encoder:
            raise GeosemiError(
                "propagate works on a pretrained network's features. Give --encoder."
            )

    def useful_steps(self, batches: int) -> int:
        return batches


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


class Propagate(Method[PropagateConfig]):
    config_type = PropagateConfig
    context: PatchContext
    predictor: Classifier

    def __init__(self, config: PropagateConfig, context: PatchContext) -> None:
        super().__init__(config, context)
        spec = config.network_spec(context.bands, context.side, len(context.legend.classes))
        self.predictor = Classifier(spec).eval().requires_grad_(False)
        if context.weights:
            self.predictor.load_state_dict(context.weights)
        on_device(self.predictor, context.backend.device)
        most, dimensions = context.steps * context.batch_size, self.predictor.head.in_features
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

    def before_validation(self) -> dict[str, float]:
        config, head = self.config, self.predictor.head
        labels = self._labelled.labels[self._labelled.filled]
        features = torch.cat([b.features[b.filled] for b in (self._labelled, self._unlabelled)])
        mean, spread = mean_and_std(features)
        standard = (features - mean) / spread

        seeds = features.new_zeros(len(features), head.out_features)
        seeds[: len(labels)] = functional.one_hot(labels, head.out_features)
        shares = seeds.sum(dim=0) / len(labels)
        edges = nearest_neighbours(_directions(standard), config.neighbours)
        scores = propagate(*edges, seeds, config.reach)
        for _ in range(1 + config.head_refits):
            confidences, guesses = balance(scores, shares, config.alignment).max(dim=1)
            confidences[: len(labels)], guesses[: len(labels)] = 1, labels
            targets = functional.one_hot(guesses, head.out_features) * confidences[:, None]
            weight, bias, loss = fit_logistic(standard, targets, config.head_penalty, _HEAD_ROUNDS)
            predicted = functional.linear(standard, weight, bias).softmax(dim=1)
            scores = propagate(*edges, predicted, _SMOOTHING_REACH) ** _SHARPENING
        head.weight.copy_(weight / spread)
        head.bias.copy_(bias - head.weight @ mean)
        return {"loss/pseudo_labels": loss, "propagation/patches": len(features)}


def _directions(standard: Tensor) -> Tensor:
    """Project to unit vectors in the leading principal components, whitened half-way."""
    variances, axes = torch.linalg.eigh(standard.T @ standard / len(standard))
    variances, axes = variances[-_DIMENSIONS:], axes[:, -_DIMENSIONS:]
    return functional.normalize(standard @ axes * variances.clamp(min=1e-3) ** -0.25)
