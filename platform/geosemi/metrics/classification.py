"""Accuracy and calibration of a classifier, from the logits of a whole split."""

from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from datasets_ingest.schema.legend import Legend
from datasets_ingest.storage.documents import Record
from geosemi.metrics.intervals import Intervals, of_patches
from geosemi.metrics.segmentation import count_confusion

BINS = 15
_TEMPERATURES = (0.05, 20)  # a few patches that are all right would drive it to zero
_ENOUGH_PLACES = 60
_GROUPS = 200  # of patches, which are resampled together

Floats = NDArray[np.floating[Any]]


class ClassScores(Record):
    value: int
    patches: int
    precision: float | None  # None where the class is never predicted
    recall: float | None  # None where the split has no patch of the class


class Bin(Record):
    """The patches whose confidence is in one of BINS equal ranges. Empty ones are left out."""

    start: float
    patches: int
    confidence: float
    accuracy: float


class PatchScores(Record):
    oa: float
    mean_recall: float
    ece: float
    ece_unscaled: float  # at a temperature of 1
    ece_scaled: float | None = None  # at the temperature that fits the validation patches
    patches: int
    per_class: dict[str, ClassScores]
    confusion: list[list[int]]
    calibration: list[Bin]
    intervals: Intervals | None = None


def softmax(logits: Floats, temperature: float = 1) -> Floats:
    return np.asarray(scipy.special.softmax(logits.astype(float) / temperature, axis=1))


def calibration(probabilities: Floats, labels: NDArray[np.uint8]) -> list[Bin]:
    confidence, right = probabilities.max(axis=1), probabilities.argmax(axis=1) == labels
    numbers = np.ceil(confidence * BINS).astype(int) - 1
    return [
        Bin(
            start=number / BINS,
            patches=(inside := numbers == number).sum(),
            confidence=confidence[inside].mean(),
            accuracy=right[inside].mean(),
        )
        for number in np.unique(numbers)
    ]


def expected_error(bins: list[Bin]) -> float:
    errors, sizes = [abs(b.accuracy - b.confidence) for b in bins], [b.patches for b in bins]
    return float(np.average(errors, weights=sizes))


def fit_temperature(logits: Floats, labels: NDArray[np.uint8], places: int | None = None) -> float:
    """Find the temperature of least cross-entropy (Guo et al., 2017).

    Labels from few independent `places` may all be right by luck. As in Platt's scaling, one more
    place then counts as wrong, and a handful never makes a model surer.
    """
    (low, high), rows = _TEMPERATURES, np.arange(len(labels))
    true = logits[rows, labels].mean(dtype=float)
    if places:
        rival = np.where(np.eye(logits.shape[1], dtype=bool)[labels], -np.inf, logits).max(axis=1)
        true += (rival.mean(dtype=float) - true) / (places + 2)
        low = low if places >= _ENOUGH_PLACES else 1

    def cross_entropy(temperature: float) -> float:
        scaled = logits.astype(float) / temperature
        return float(scipy.special.logsumexp(scaled, axis=1).mean() - true / temperature)

    return float(scipy.optimize.minimize_scalar(cross_entropy, bounds=(low, high)).x.round(4))


def score_patches(
    logits: Floats,
    labels: NDArray[np.uint8],
    legend: Legend,
    temperature: float,
    fitted: float | None = None,
) -> PatchScores:
    """Score a split at the model's `temperature`, and its calibration at the `fitted` one too."""
    predicted = logits.argmax(axis=1).astype(np.uint8)
    groups = [slice(first, None, _GROUPS) for first in range(min(_GROUPS, len(labels)))]
    counts = np.array(
        [count_confusion(labels[g], predicted[g], len(legend.classes)) for g in groups]
    )
    confusion = counts.sum(axis=0)
    hits, true, chosen = confusion.diagonal(), confusion.sum(axis=1), confusion.sum(axis=0)
    bins = calibration(softmax(logits, temperature), labels)
    return PatchScores(
        oa=hits.sum() / len(labels),
        mean_recall=(hits[true > 0] / true[true > 0]).mean(),
        ece=expected_error(bins),
        ece_unscaled=expected_error(calibration(softmax(logits), labels)),
        ece_scaled=fitted and expected_error(calibration(softmax(logits, fitted), labels)),
        patches=len(labels),
        per_class={
            land_class.name: ClassScores(
                value=land_class.value,
                patches=true[i],
                precision=hits[i] / chosen[i] if chosen[i] else None,
                recall=hits[i] / true[i] if true[i] else None,
            )
            for i, land_class in enumerate(legend.classes)
        },
        confusion=confusion.tolist(),
        calibration=bins,
        intervals=of_patches(counts),
    )
