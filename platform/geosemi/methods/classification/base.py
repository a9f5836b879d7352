"""What classification methods share. Each adds its own terms to the loss."""

from collections.abc import Callable
from typing import Annotated, NamedTuple, TypeVar

import torch
from pydantic import Field, NonNegativeFloat, PositiveInt
from torch import Tensor

from datasets_ingest.errors import GeosemiError
from geosemi.losses.cross_entropy import labelled_weight, masked_cross_entropy
from geosemi.methods.augment import distort, warp
from geosemi.methods.base import Batch, Fit, Run
from geosemi.methods.classification.networks import make_classifier
from geosemi.methods.data import Data
from geosemi.methods.encoders import NetworkConfig
from geosemi.methods.single_network import SingleNetworkConfig, SingleNetworkMethod
from geosemi.nets.classifier import Classifier, ClassifierSpec, TimmSpec, WideResNetSpec
from geosemi.settings import Settings


class ClassifierConfig(NetworkConfig):
    """The settings of any classifier, also one that is frozen or has networks of its own."""

    HELP_GROUP = "Network"

    encoder_size: Annotated[int, Field(ge=32)] | None = None
    """Resize patches to this size for the timm encoder. Default: their own, but at least 64."""

    @property
    def unlabelled(self) -> int:
        """Unlabelled patches in a step, for each labelled one."""
        return 1

    def encoder_spec(self, side: int) -> WideResNetSpec | TimmSpec:
        return self.timm_spec(side)

    def timm_spec(self, side: int) -> TimmSpec:
        assert self.encoder
        stride = self.encoder_stride
        size = -(-(self.encoder_size or max(side, 64)) // stride) * stride
        return TimmSpec(name=self.encoder, stride=stride, size=size)

    def network_spec(self, bands: int, side: int, classes: int) -> ClassifierSpec:
        encoder = self.encoder_spec(side)
        return ClassifierSpec(encoder=encoder, bands=bands, side=side, classes=classes)

    def make_network(self, data: Data) -> Classifier:
        sizes = len(data.bands.names), data.side, len(data.legend.classes)
        return make_classifier(self.network_spec(*sizes))


class AugmentationConfig(Settings):
    HELP_GROUP = "Sampling"

    shift: Annotated[float, Field(ge=0, le=0.5)] = 0.125
    """Maximum random translation of a labelled patch, as a fraction of its size."""
    distortion: NonNegativeFloat = 0
    """If above 0, labelled patches get FixMatch's strong augmentation with this colour jitter, in
    place of --shift."""

    def unused(self) -> dict[str, str]:
        return super().unused() | ({"shift": "--distortion is above 0"} if self.distortion else {})

    def augment(self, image: Tensor) -> Tensor:
        """Augment labelled patches, which the feed has flipped and rotated already."""
        if self.distortion:
            return distort(image, self.distortion)
        return warp(image, self.shift) if self.shift else image


class ClassificationConfig(AugmentationConfig, ClassifierConfig, SingleNetworkConfig):
    """The settings of a `ClassificationMethod`, which trains one network."""

    HELP_GROUP = "Network"

    depth: Annotated[int, Field(ge=10)] = 28
    """Layers of the Wide ResNet: 10, 16, 22, 28 and so on."""
    width: PositiveInt = 160
    """Channels of the Wide ResNet's first stage, 16 times its widening factor; in degan, the
    discriminator's."""
    grid: Annotated[int, Field(ge=8)] | None = None
    """Size of the Wide ResNet's first feature maps. Larger patches are pixel-unshuffled to it."""
    norm: bool = True
    """Use batch normalisation in the Wide ResNet."""
    detail: NonNegativeFloat = 0
    """Gain of a high-pass filter on the Wide ResNet's input. 0 is the published network."""

    def check(self) -> None:
        super().check()
        if self.depth % 6 != 4:
            raise GeosemiError(
                f"A Wide ResNet cannot have {self.depth} layers. Use 10, 16, 22, 28."
            )

    def unused(self) -> dict[str, str]:
        replaced = ("depth", "width", "grid", "norm", "detail") if self.encoder else ()
        return super().unused() | dict.fromkeys(replaced, "--encoder replaces the Wide ResNet")

    def encoder_spec(self, side: int) -> WideResNetSpec | TimmSpec:
        if self.encoder:
            return super().encoder_spec(side)
        fold = max(1, side // (self.grid or side))
        return WideResNetSpec(
            depth=self.depth, width=self.width, fold=fold, norm=self.norm, detail=self.detail
        )


class Counts(NamedTuple):
    """The denominators of a step's losses: the whole step's counts, divided by the workers."""

    labels: Tensor  # weighted by class
    labelled: int


class Term(NamedTuple):
    """A part of the loss, which shares the labelled patches' pass through the network."""

    images: Tensor
    # From their logits: values for the log, and the part's weighted sum as `total`.
    losses: Callable[[Tensor], dict[str, Tensor]]


Config = TypeVar("Config", bound=ClassificationConfig)


class ClassificationMethod(SingleNetworkMethod[Config, Classifier, Counts]):
    """The base class of a classification method, which sets `config_type` and writes `losses`."""

    @classmethod
    def fit(cls, config: Config, data: Data, run: Run) -> Fit:
        return run.train("", cls, config, data, config.unlabelled)

    def count(self, batch: Batch) -> Counts:
        backend = self.context.backend
        labels = labelled_weight(batch.target[: batch.labelled], self.class_weights)
        return Counts(backend.sum(labels).clamp(min=1e-6) / backend.workers, batch.labelled)

    def all_images(self, batch: Batch) -> Tensor:
        """Return the augmented labelled patches, followed by the others unchanged."""
        labelled, others = batch.image[: batch.labelled], batch.image[batch.labelled :]
        return torch.cat([self.config.augment(labelled), others])

    def cross_entropy(self, logits: Tensor, batch: Batch, counts: Counts) -> Tensor:
        target = batch.target[: batch.labelled].flatten()
        return masked_cross_entropy(logits, target, self.class_weights) / counts.labels

    def terms(self, batch: Batch, counts: Counts) -> list[Term]:
        return []

    def losses(self, batch: Batch, counts: Counts) -> dict[str, Tensor]:
        terms = self.terms(batch, counts)
        images = [
            self.config.augment(batch.image[: batch.labelled]),
            *(term.images for term in terms),
        ]
        with self.context.backend.autocast():
            labelled, *others = self.prepared(torch.cat(images)).split(list(map(len, images)))
        total = self.cross_entropy(labelled, batch, counts)
        values = {"cross_entropy": total}
        for term, logits in zip(terms, others, strict=True):
            values |= term.losses(logits)
            total = total + values.pop("total")
        return {"total": total, **values}
