"""Segmentation scores, all from one confusion matrix of a whole split."""

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.schema.legend import Legend
from datasets_ingest.storage.documents import Record
from geosemi.metrics.intervals import Intervals, of_maps

# Pixels by (true class, predicted class), or by (block, true class, predicted class).
Confusion = NDArray[np.int64]


def count_confusion(
    truth: NDArray[np.uint8], predicted: NDArray[np.uint8], classes: int
) -> Confusion:
    """Count the confusion matrix, ignoring unlabelled and nodata pixels."""
    scored = truth < classes
    pairs = truth[scored].astype(np.intp) * classes + predicted[scored]
    return np.bincount(pairs, minlength=classes**2).reshape(classes, classes)


def mean_iou(confusion: Confusion) -> float:
    """Average the IoU over the classes in the truth, so all models share one denominator."""
    hits, true = confusion.diagonal(), confusion.sum(axis=1)
    ious = (hits[true > 0] / (true + confusion.sum(axis=0) - hits)[true > 0]).tolist()
    return float(sum(ious) / len(ious))


class ClassScores(Record):
    value: int
    pixels: int
    iou: float | None  # None where the split has no pixel of the class
    precision: float | None  # None where the class is never predicted
    recall: float | None


class Scores(Record):
    oa: float
    miou: float
    pixels: int
    per_class: dict[str, ClassScores]
    confusion: list[list[int]]
    not_covered: tuple[str, ...] = ()  # the classes that the split has no pixel of
    intervals: Intervals | None = None


def score(confusion: Confusion, legend: Legend) -> Scores:
    """Compute the scores of a confusion matrix. Those of several blocks give intervals too."""
    intervals = of_maps(confusion) if confusion.ndim == 3 else None
    confusion = confusion.reshape(-1, *confusion.shape[-2:]).sum(axis=0)
    hits, true, predicted = confusion.diagonal(), confusion.sum(axis=1), confusion.sum(axis=0)
    per_class = {
        land_class.name: ClassScores(
            value=land_class.value,
            pixels=true[i],
            iou=hits[i] / (true[i] + predicted[i] - hits[i]) if true[i] else None,
            precision=hits[i] / predicted[i] if predicted[i] else None,
            recall=hits[i] / true[i] if true[i] else None,
        )
        for i, land_class in enumerate(legend.classes)
    }
    return Scores(
        oa=hits.sum() / true.sum(),
        miou=mean_iou(confusion),
        pixels=true.sum(),
        per_class=per_class,
        confusion=confusion.tolist(),
        not_covered=tuple(name for name, scores in per_class.items() if not scores.pixels),
        intervals=intervals,
    )
