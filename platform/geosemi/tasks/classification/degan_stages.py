"""DEGAN after its GAN: the fine-tuned encoder, the features of both, and the SVM on them."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.stores.patches import Indices
from geosemi.engine.initialisation import PretrainedSource
from geosemi.engine.stages import Stages
from geosemi.inference.classification.inputs import Preprocessor
from geosemi.inference.classification.model import ClassifierModel
from geosemi.inference.classification.predictor import Predictor
from geosemi.inference.pretrained_weights import Weights
from geosemi.methods.classification.degan_config import DeganConfig
from geosemi.methods.classification.fine_tuning import FineTuning, FineTuningConfig
from geosemi.nets.blocks import seeded
from geosemi.nets.fused import Fused
from geosemi.tasks.classification.batch_inference import StoreInput
from geosemi.tasks.classification.predictor_pool import PredictorPool
from geosemi.tasks.classification.task import ClassificationTask, initial_weights
from geosemi.training.checkpoints import State

_FUSION = "fusion"
_MIXTURE_CELLS = 50_000
_VALIDATIONS = 15


def fuse(
    gan: ClassificationTask, state: State, pretrained_source: PretrainedSource, stages: Stages
) -> ClassificationTask:
    """Puts the fused network in place of the best one in `state`. Returns what publishes it."""
    method_config, kept = gan.config.method_config, stages.checkpoints(_FUSION)
    assert isinstance(method_config, DeganConfig)
    fused = replace(gan, fusion=method_config.fusion_spec(gan.view.side))
    if saved := kept.load_latest(lambda uri: None):
        stages.terminal.say("The SVM is fitted already.")
    else:
        weights = dict(state["best"]["weights"])
        if method_config.encoder:
            best = stages.train_encoder(_fine_tuning(gan, method_config, pretrained_source))["best"]
            weights |= {f"transfer.{name}": tensor for name, tensor in best["weights"].items()}
        saved = {"weights": _fit(fused, method_config, weights, stages)}
        kept.save(0, saved)
    state["best"]["weights"] = saved["weights"]
    return fused


def _fine_tuning(
    gan: ClassificationTask, method_config: DeganConfig, pretrained_source: PretrainedSource
) -> ClassificationTask:
    config, steps = gan.config, method_config.encoder_steps
    shared = {"encoder", "encoder_stride", "encoder_size", "freeze_norm", "schedule", "accumulate"}
    every = max(min(steps, 50), steps // _VALIDATIONS)
    timing = {"steps": steps, "val_every": every, "checkpoint_every": every, "patience": 0}
    batch_size = method_config.encoder_batch_size or config.feed.batch_size
    config = replace(
        config,
        method_type=FineTuning,
        method_config=FineTuningConfig(
            learning_rate=method_config.encoder_learning_rate,
            **method_config.model_dump(include=shared),
        ),
        loop=config.loop.model_copy(update=timing),
        feed=config.feed.model_copy(update={"batch_size": batch_size}),
    )
    start = gan.start._replace(
        weights=initial_weights(config, gan.view, gan.ranges, pretrained_source)
    )
    return ClassificationTask(config, start, gan.view, gan.split_indices, gan.ranges, gan.examples)


def _fit(
    fused: ClassificationTask, method_config: DeganConfig, weights: Weights, stages: Stages
) -> Weights:
    """From the labelled training patches alone."""
    from geosemi.methods.classification.fusion import (
        fit_mixture,
        fit_svm,
    )  # scikit-learn is slow to import

    config, view, labelled = fused.config, fused.view, fused.split_indices.labelled
    card, seed = fused.card(step=0), config.feed.seed
    with seeded(seed):
        network = Fused(card.network).eval()
    network.load_state_dict(network.state_dict() | dict(weights))
    stored = StoreInput(view, Preprocessor(card, view.bands, None))
    model = ClassifierModel(card, network, {})
    pool = PredictorPool(model, config.predict, config.compute, stages.terminal)
    if network.fisher:
        cells = partial(_cells, stored, -(-_MIXTURE_CELLS // len(labelled)))
        found = pool.map("Code books", cells, stored.chunks(labelled))
        for coder, parts in zip(network.fisher, zip(*found, strict=True), strict=True):
            fit_mixture(coder, np.concatenate(parts), seed)  # type: ignore[arg-type]
    features = np.concatenate(
        pool.map("Features", partial(_features, stored), stored.chunks(labelled))
    )
    fit_svm(network.svm, features, view.store.labels[labelled], method_config.svm_c, seed)
    stages.terminal.say(
        f"The SVM is fitted to {features.shape[1]:,} features of {len(labelled):,} patches."
    )
    return network.state_dict()


def _cells(
    stored: StoreInput, most: int, predictor: Predictor, chunk: Indices
) -> list[NDArray[Any]]:
    """For each network: up to `most` cells of every patch's maps, (N, channels)."""
    random, found = np.random.default_rng(chunk[0]), []
    for maps in predictor.levels(stored.read(chunk))[::2]:
        cells = maps.transpose(0, 2, 3, 1).reshape(-1, maps.shape[1])
        found.append(random.permutation(cells)[: most * len(chunk)])
    return found


def _features(stored: StoreInput, predictor: Predictor, chunk: Indices) -> NDArray[Any]:
    return predictor.features(stored.read(chunk))
