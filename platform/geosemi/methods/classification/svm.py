"""Linear SVMs on frozen features: on the labels alone, or with rounds of sample selection.

Self-training, co-training and SSGA-E follow Han et al. (2018), whom DEGAN is compared with.
"""

from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor

from geosemi.methods.classification.calibrated_svm import CalibratedSvm, fit_calibrated
from geosemi.methods.classification.frozen import FrozenConfig, FrozenMethod, Heads
from geosemi.methods.encoders import NamedEncoder
from geosemi.methods.heads import mean_and_std, unstandardised
from geosemi.metrics.classification import Floats
from geosemi.metrics.segmentation import count_confusion
from geosemi.nets.classifier import ClassifierSpec
from geosemi.settings import Fraction, Uri

_NO_LABEL = -1
Labels = NDArray[np.int64]


class SvmConfig(FrozenConfig):
    svm_c: PositiveFloat = 10

    @property
    def selection_rounds(self) -> int:
        return 0


class SvmSelfTrainingConfig(SvmConfig):
    rounds: Annotated[int, Field(ge=2)] = 9
    threshold: Fraction = 0.3
    selected_per_class: PositiveInt = 10
    """The most pseudo-labels that a round of sample selection adds to a class."""

    @property
    def selection_rounds(self) -> int:
        return self.rounds - 1


class SvmCoTrainingConfig(SvmSelfTrainingConfig):
    TAKES_DEFAULT_ENCODER: ClassVar[bool] = False

    peer_encoder: Annotated[str, Field(min_length=1)] = "resnet18"
    """The second pretrained encoder of svm-co-training and ssga-e."""
    peer_weights: Uri | None = None
    """A .safetensors or .pth file with the weights of --peer-encoder."""

    @property
    def advice_without_weights(self) -> str:
        return " (for --peer-encoder, --peer-weights FILE)"

    def encoders(self) -> dict[str, NamedEncoder]:
        peer = self.model_copy(update={"encoder": self.peer_encoder})
        return super().encoders() | {"peer.encoder": NamedEncoder(peer, "peer_weights")}

    def network_spec(self, bands: int, side: int, classes: int) -> ClassifierSpec:
        peer = self.timm_spec(side).model_copy(update={"name": self.peer_encoder})
        return super().network_spec(bands, side, classes).model_copy(update={"peer": peer})


class SsgaConfig(SvmCoTrainingConfig):
    confusion_threshold: Fraction = 0.1
    """Two classes get an SVM of their own if this fraction of one is taken for the other."""


Config = TypeVar("Config", bound=SvmConfig)


class Svm(FrozenMethod[Config]):
    config_type: ClassVar[type[SvmConfig]] = SvmConfig

    def __init__(self, config: Config, classes: int) -> None:
        self.config, self._classes = config, classes

    @classmethod
    def fit_heads(
        cls, config: Config, views: Sequence[Tensor], labels: Tensor, classes: int
    ) -> Heads:
        return cls(config, classes)._in_rounds([view.cpu() for view in views], labels.cpu())

    def _in_rounds(self, parts: Sequence[Tensor], given: Tensor) -> Heads:
        scalings = [(mean, std * len(std) ** 0.5) for mean, std in map(mean_and_std, parts)]
        views = [
            ((part - mean) / scale).numpy()
            for part, (mean, scale) in zip(parts, scalings, strict=True)
        ]
        labels = np.full(len(parts[0]), _NO_LABEL)
        labels[: len(given)] = given.numpy()

        svms = [self._fit(view, labels, len(given)) for view in views]
        for _ in range(self.config.selection_rounds):
            labels = self.select(views, svms, labels)
            svms = [self._fit(view, labels, len(given)) for view in views]
        layers = [
            unstandardised(
                torch.tensor(svm.weight).float(), torch.tensor(svm.bias).float(), *scaling
            )
            for svm, scaling in zip(svms, scalings, strict=True)
        ]
        guessed = int((labels[len(given) :] != _NO_LABEL).sum())
        return Heads(layers, {"selection/pseudo_labels": guessed})

    def _fit(self, view: Floats, labels: Labels, given: int) -> CalibratedSvm:
        known = labels != _NO_LABEL
        return fit_calibrated(view[known], labels[known], given, self._classes, self.config.svm_c)

    def select(
        self, views: Sequence[Floats], svms: Sequence[CalibratedSvm], labels: Labels
    ) -> Labels:
        """Return `labels` with one round's pseudo-labels added."""
        return labels


class SvmSelfTraining(Svm[Any]):
    config_type: ClassVar[type[SvmConfig]] = SvmSelfTrainingConfig
    config: SvmSelfTrainingConfig

    def select(
        self, views: Sequence[Floats], svms: Sequence[CalibratedSvm], labels: Labels
    ) -> Labels:
        shares_vnk = np.stack([svm.probabilities(x) for svm, x in zip(svms, views, strict=True)])
        guesses, confidence = shares_vnk.argmax(axis=2), shares_vnk.max(axis=(0, 2))
        accepted = (guesses == guesses[0]).all(axis=0) & (confidence >= self.config.threshold)
        accepted &= (labels == _NO_LABEL) & ~self.rejected(views, svms, labels, guesses[0])
        ranked, labels = np.argsort(-confidence, kind="stable"), labels.copy()
        for label in range(shares_vnk.shape[2]):
            candidates = ranked[(accepted & (guesses[0] == label))[ranked]]
            labels[candidates[: self.config.selected_per_class]] = label
        return labels

    def rejected(
        self,
        views: Sequence[Floats],
        svms: Sequence[CalibratedSvm],
        labels: Labels,
        guesses: Labels,
    ) -> NDArray[np.bool_]:
        """Mark the guesses that must not become labels, however confident they are."""
        return np.zeros(len(guesses), bool)


class SvmCoTraining(SvmSelfTraining):
    config_type: ClassVar[type[SvmConfig]] = SvmCoTrainingConfig


class Ssga(SvmCoTraining):
    """Co-training, in which an SVM for each pair of confused classes must confirm their guesses."""

    config_type = SsgaConfig
    config: SsgaConfig

    def rejected(
        self,
        views: Sequence[Floats],
        svms: Sequence[CalibratedSvm],
        labels: Labels,
        guesses: Labels,
    ) -> NDArray[np.bool_]:
        classes, given = self._classes, len(svms[0].held_out)
        true = labels[:given].astype(np.uint8)
        confusion = sum(count_confusion(true, svm.held_out, classes) for svm in svms)
        rates = confusion / np.sum(confusion, axis=1, keepdims=True).clip(min=1)
        confused = np.triu(np.maximum(rates, rates.T) >= self.config.confusion_threshold, 1)
        joined, rejected = np.concatenate(views, axis=1), np.zeros(len(guesses), bool)
        for pair in np.argwhere(confused):
            of_pair = np.where(np.isin(labels, pair), labels, _NO_LABEL)
            judge = self._fit(joined, of_pair, int((of_pair[:given] != _NO_LABEL).sum()))
            asked = np.isin(guesses, pair)
            verdicts = pair[judge.probabilities(joined[asked])[:, pair].argmax(axis=1)]
            rejected[asked] |= verdicts != guesses[asked]
        return rejected
