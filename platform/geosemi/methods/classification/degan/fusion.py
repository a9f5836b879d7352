"""DEGAN's last stage: the Fisher vectors' mixtures and the SVM, fitted by scikit-learn.

Only their numbers are kept, in layers of the network, so a saved model needs no pickle.
"""

import logging
import warnings
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from geosemi.methods.base import Run, State
from geosemi.methods.classification import calibrated_svm
from geosemi.methods.classification.degan.fisher import FisherVectors
from geosemi.methods.classification.degan.network import Fused
from geosemi.methods.classification.passes import embed, in_batches
from geosemi.methods.data import Data, Window

logger = logging.getLogger(__name__)

_MIXTURE_CELLS = 50_000
_VARIANCE_FLOOR = 0.01  # of the mean variance: rectified channels are often constant in a cluster
_MIXTURE_ROUNDS = 50


def fuse(network: Fused, cost: float, data: Data, run: Run) -> State:
    """Fit the Gaussian mixtures and the SVM to the labelled training patches alone."""
    labelled = data.windows("labeled")
    if network.fisher:
        sample = partial(_sample_cells, -(-_MIXTURE_CELLS // sum(data.class_counts)))
        found = run.map("Codebooks", labelled, network, sample)
        for coder, parts in zip(network.fisher, zip(*found, strict=True), strict=True):
            fit_mixture(coder, np.concatenate(parts), data.seed)  # type: ignore[arg-type]
    features, labels = embed(network, labelled, run)
    fit_svm(network.svm, features.numpy(), labels.numpy(), cost, data.seed)
    logger.info(f"The SVM is fitted to {features.shape[1]:,} features of {len(labels):,} patches.")
    return {"weights": network.state_dict()}


def _sample_cells(per_patch: int, network: Fused, window: Window) -> list[NDArray[Any]]:
    """Draw cells (N, channels) from each network's feature maps."""
    random, found = np.random.default_rng(window.seed), []
    for maps in in_batches(lambda image: network.encode(image)[::2], window.image):
        cells = maps.movedim(1, -1).flatten(0, 2).numpy()
        found.append(random.permutation(cells)[: per_patch * len(maps)])
    return found


def fit_mixture(coder: FisherVectors, cells: NDArray[Any], seed: int) -> Any:
    """Fit the coder's Gaussian mixture to `cells` (N, channels)."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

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
