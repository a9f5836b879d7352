"""DEGAN after its GAN: the fine-tuned encoder, the features of both, and the SVM on them."""

import logging
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from geosemi.methods.classification.degan_config import DeganConfig
from geosemi.methods.classification.degan_network import Fused
from geosemi.methods.classification.fine_tuning import FineTuning, FineTuningConfig
from geosemi.methods.classification.stages import Extractor, Stages
from geosemi.nets.blocks import Weights, seeded
from geosemi.nets.classifier import ClassifierSpec

logger = logging.getLogger(__name__)

_MIXTURE_CELLS = 50_000


def fuse(config: DeganConfig, weights: Weights, stages: Stages) -> tuple[ClassifierSpec, Weights]:
    """Build the fused classifier from the GAN's best weights."""
    spec = stages.spec.model_copy(update={"fusion": config.fusion_spec(stages.spec.side)})

    def fit() -> Weights:
        tuned = _fine_tune(config, stages) if config.encoder else {}
        transfer = {f"transfer.{name}": tensor for name, tensor in tuned.items()}
        return _fit_svm(config, spec, {**weights, **transfer}, stages)

    return spec, stages.cached("fusion", fit)


def _fine_tune(config: DeganConfig, stages: Stages) -> Weights:
    shared = {"encoder", "encoder_stride", "encoder_size", "encoder_dropout"}
    shared |= {"freeze_norm", "schedule", "accumulate"}
    tuning = FineTuningConfig(
        learning_rate=config.encoder_learning_rate, **config.model_dump(include=shared)
    )
    steps, batch_size = config.encoder_steps, config.encoder_batch_size
    return stages.train("encoder", FineTuning, tuning, steps, batch_size)


def _fit_svm(
    config: DeganConfig, spec: ClassifierSpec, weights: Weights, stages: Stages
) -> Weights:
    """Fit the Gaussian mixtures and the SVM to the labelled training patches alone."""
    from geosemi.methods.classification import fusion  # scikit-learn is slow to import

    labels = stages.labels
    with seeded(stages.seed):
        network = Fused(spec).eval()
    network.load_state_dict(network.state_dict() | dict(weights))
    if network.fisher:
        sample = partial(_sample_cells, -(-_MIXTURE_CELLS // len(labels)))
        found = stages.map_labelled("Codebooks", network, sample)
        for coder, parts in zip(network.fisher, zip(*found, strict=True), strict=True):
            fusion.fit_mixture(coder, np.concatenate(parts), stages.seed)  # type: ignore[arg-type]
    features = np.concatenate(stages.map_labelled("Features", network, _features))
    fusion.fit_svm(network.svm, features, labels, config.svm_c, stages.seed)
    logger.info(f"The SVM is fitted to {features.shape[1]:,} features of {len(labels):,} patches.")
    return network.state_dict()


def _sample_cells(
    per_patch: int, extractor: Extractor, pixels: NDArray[Any], seed: int
) -> list[NDArray[Any]]:
    """Draw cells (N, channels) from each network's feature maps."""
    random, found = np.random.default_rng(seed), []
    for maps in extractor.levels(pixels)[::2]:
        cells = maps.transpose(0, 2, 3, 1).reshape(-1, maps.shape[1])
        found.append(random.permutation(cells)[: per_patch * len(pixels)])
    return found


def _features(extractor: Extractor, pixels: NDArray[Any], seed: int) -> NDArray[Any]:
    return extractor.features(pixels)
