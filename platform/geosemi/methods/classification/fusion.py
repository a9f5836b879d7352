"""DEGAN's last stage: the Fisher vectors' mixtures and the SVM, fitted by scikit-learn.

Only their numbers are kept, in layers of the network, so a saved model needs no pickle.
"""

import warnings
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture
from torch import nn

from geosemi.methods.classification import calibrated_svm
from geosemi.nets.fisher import FisherVectors

_VARIANCE_FLOOR = 0.01  # of the mean variance: rectified channels are often constant in a cluster
_MIXTURE_ROUNDS = 50


def fit_mixture(coder: FisherVectors, cells: NDArray[Any], seed: int) -> GaussianMixture:
    """Fit the coder's Gaussian mixture to `cells` (N, channels)."""
    cells = np.resize(cells, (max(len(cells), len(coder.weights), 2), cells.shape[1])).astype(float)
    mixture = GaussianMixture(
        len(coder.weights),
        covariance_type="diag",
        reg_covar=max(1e-12, _VARIANCE_FLOOR * cells.var(axis=0).mean()),
        max_iter=_MIXTURE_ROUNDS,
        random_state=seed,
    )
    with warnings.catch_warnings():  # any mixture is a sound code book
        warnings.simplefilter("ignore", ConvergenceWarning)
        mixture.fit(cells)
    fitted = {"weights": "weights_", "means": "means_", "variances": "covariances_"}
    coder.load_state_dict({k: torch.from_numpy(getattr(mixture, v)) for k, v in fitted.items()})
    return mixture


def fit_svm(
    layer: nn.Linear, features: NDArray[Any], labels: NDArray[Any], cost: float, seed: int
) -> None:
    """Fit a linear SVM and copy it into `layer`, which then gives the margins."""
    weight, bias = calibrated_svm.fit_svm(features, labels, layer.out_features, cost, seed)
    layer.load_state_dict({"weight": torch.from_numpy(weight), "bias": torch.from_numpy(bias)})
