"""DEGAN after its GAN: the fine-tuned encoder, the features of both, and the SVM on them."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.stores.patches import Indices
from geosemi.engine.initialisation import Origin
from geosemi.engine.stages import Stages
from geosemi.inference.classification.inputs import Adapter
from geosemi.inference.classification.model import ClassifierModel
from geosemi.inference.classification.predictor import Runner
from geosemi.inference.pretrained_weights import Weights
from geosemi.methods.classification.degan_config import DeganConfig
from geosemi.methods.classification.fine_tuning import FineTuning, FineTuningConfig
from geosemi.nets.blocks import seeded
from geosemi.nets.fused import Fused
from geosemi.tasks.classification.batch_inference import Stored
from geosemi.tasks.classification.predictor_pool import Running
from geosemi.tasks.classification.task import Classifying, first_weights
from geosemi.training.checkpoints import State

_FUSION = "fusion"
_MIXTURE_CELLS = 50_000
_VALIDATIONS = 15


def fuse(gan: Classifying, state: State, origin: Origin, stages: Stages) -> Classifying:
    """Puts the fused network in place of the best one in `state`. Returns what publishes it."""
    options, kept = gan.config.options, stages.checkpoints(_FUSION)
    assert isinstance(options, DeganConfig)
    fused = replace(gan, fusion=options.fusion_spec(gan.view.side))
    if saved := kept.load_latest(lambda uri: None):
        stages.terminal.say("The SVM is fitted already.")
    else:
        weights = dict(state["best"]["weights"])
        if options.encoder:
            best = stages.train_encoder(_fine_tuning(gan, options, origin))["best"]
            weights |= {f"transfer.{name}": tensor for name, tensor in best["weights"].items()}
        saved = {"weights": _fit(fused, options, weights, stages)}
        kept.save(0, saved)
    state["best"]["weights"] = saved["weights"]
    return fused


def _fine_tuning(gan: Classifying, options: DeganConfig, origin: Origin) -> Classifying:
    config, steps = gan.config, options.encoder_steps
    shared = {"encoder", "encoder_stride", "encoder_size", "freeze_norm", "schedule", "accumulate"}
    every = max(min(steps, 50), steps // _VALIDATIONS)
    timing = {"steps": steps, "val_every": every, "checkpoint_every": every, "patience": 0}
    batch_size = options.encoder_batch_size or config.feed.batch_size
    config = replace(
        config,
        method_type=FineTuning,
        options=FineTuningConfig(
            learning_rate=options.encoder_learning_rate,
            **options.model_dump(include=shared),
        ),
        loop=config.loop.model_copy(update=timing),
        feed=config.feed.model_copy(update={"batch_size": batch_size}),
    )
    start = gan.start._replace(weights=first_weights(config, gan.view, gan.ranges, origin))
    return Classifying(config, start, gan.view, gan.division, gan.ranges, gan.examples)


def _fit(fused: Classifying, options: DeganConfig, weights: Weights, stages: Stages) -> Weights:
    """From the labelled training patches alone."""
    from geosemi.methods.classification.fusion import (
        fit_mixture,
        fit_svm,
    )  # scikit-learn is slow to import

    config, view, labelled = fused.config, fused.view, fused.division.labelled
    card, seed = fused.card(step=0), config.feed.seed
    with seeded(seed):
        network = Fused(card.network).eval()
    network.load_state_dict(network.state_dict() | dict(weights))
    stored = Stored(view, Adapter(card, view.bands, None))
    model = ClassifierModel(card, network, {})
    running = Running(model, config.predict, config.compute, stages.terminal)
    if network.fisher:
        cells = partial(_cells, stored, -(-_MIXTURE_CELLS // len(labelled)))
        found = running.map("Code books", cells, stored.lots(labelled))
        for coder, parts in zip(network.fisher, zip(*found, strict=True), strict=True):
            fit_mixture(coder, np.concatenate(parts), seed)  # type: ignore[arg-type]
    features = np.concatenate(
        running.map("Features", partial(_features, stored), stored.lots(labelled))
    )
    fit_svm(network.svm, features, view.store.labels[labelled], options.svm_c, seed)
    stages.terminal.say(
        f"The SVM is fitted to {features.shape[1]:,} features of {len(labelled):,} patches."
    )
    return network.state_dict()


def _cells(stored: Stored, most: int, runner: Runner, lot: Indices) -> list[NDArray[Any]]:
    """For each network: up to `most` cells of every patch's maps, (N, channels)."""
    random, found = np.random.default_rng(lot[0]), []
    for maps in runner.levels(stored.read(lot))[::2]:
        cells = maps.transpose(0, 2, 3, 1).reshape(-1, maps.shape[1])
        found.append(random.permutation(cells)[: most * len(lot)])
    return found


def _features(stored: Stored, runner: Runner, lot: Indices) -> NDArray[Any]:
    return runner.features(stored.read(lot))
