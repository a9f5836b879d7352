"""A one-vs-rest linear SVM whose margins are scaled into logits by cross-validation."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geosemi.metrics.classification import Floats, fit_temperature, softmax

_FOLDS = 3


class CalibratedSvm(NamedTuple):
    weight: Floats  # (K, D)
    bias: Floats
    held_out: NDArray[np.uint8]  # the class that cross-validation gives each true label's patch

    def probabilities(self, features: Floats) -> Floats:
        return softmax(features @ self.weight.T + self.bias)


def fit_calibrated(
    features: Floats, labels: NDArray[np.int64], given: int, classes: int, cost: float
) -> CalibratedSvm:
    """Fit to all rows, and calibrate on the first `given`, whose labels are not guesses."""
    folds = np.full(len(labels), -1)
    folds[np.argsort(labels[:given], kind="stable")] = np.arange(given) % _FOLDS
    margins = np.zeros((given, classes))
    for fold in range(_FOLDS):
        weight, bias = fit_svm(features[folds != fold], labels[folds != fold], classes, cost)
        margins[folds[:given] == fold] = features[folds == fold] @ weight.T + bias
    temperature = fit_temperature(margins, labels[:given].astype(np.uint8))
    weight, bias = fit_svm(features, labels, classes, cost)
    return CalibratedSvm(
        weight / temperature, bias / temperature, margins.argmax(1).astype(np.uint8)
    )


def fit_svm(
    features: Floats, labels: NDArray[np.int64], classes: int, cost: float, seed: int = 0
) -> tuple[Floats, Floats]:
    """Return a one-vs-rest SVM's weights and biases. A class without labels has a margin of -1."""
    from sklearn.svm import LinearSVC

    weight, bias = np.zeros((classes, features.shape[1])), np.full(classes, -1.0)
    if len(present := np.unique(labels)) < 2:
        bias[present] = 1
        return weight, bias
    svm = LinearSVC(C=cost, max_iter=100_000, random_state=seed).fit(features, labels)
    signs = np.array([-1, 1]) if len(present) == 2 else np.ones(1)  # two share one boundary
    weight[present], bias[present] = signs[:, None] * svm.coef_, signs * svm.intercept_
    return weight, bias
