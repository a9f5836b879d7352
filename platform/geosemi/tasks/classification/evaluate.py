"""`geosemi evaluate` for a classifier."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.errors import GeosemiError, counted
from datasets_ingest.schema.legend import class_key
from datasets_ingest.storage import uris
from datasets_ingest.stores.patch_splits import split_patches
from datasets_ingest.stores.patches import Indices, PatchStore
from geosemi.artifacts.metrics_file import METRICS, PatchMetrics
from geosemi.engine.data import ensure_store, need_patches, plan_for_model, workload_of
from geosemi.engine.module_pass import Workers
from geosemi.inference.classification.card import ClassifierCard
from geosemi.inference.classification.inputs import BandConfig
from geosemi.inference.classification.model import ClassifierModel
from geosemi.inference.classification.predictor import ScoringConfig
from geosemi.inference.model_files import CARD
from geosemi.runtime.executor import open_executor
from geosemi.settings import DataConfig, DeviceConfig, parse_settings
from geosemi.tasks.classification.batch_inference import PredictorPool, StoreInput
from geosemi.tasks.classification.scoring import SplitOutputs, calibrated, publish_scores

logger = logging.getLogger(__name__)


def evaluate_classifier(
    model: ClassifierModel, out: str, settings: Mapping[str, Any]
) -> PatchMetrics:
    source, config, bands, devices = parse_settings(
        settings, DataConfig, ScoringConfig, BandConfig, DeviceConfig, where=" for a classifier"
    )
    target = uris.join(out, "model")
    if config.calibrate and uris.find_file(target, CARD) and not uris.find_file(out, METRICS):
        raise GeosemiError(f"--calibrate would overwrite {target}. Choose another --out.")
    anything = plan_for_model(source, out, model.card.data.radiometry, model.card.data.side)
    planned = need_patches(anything, source.data, "This model classifies patches.")
    with open_executor(devices, workload_of([planned])) as executor:
        store = ensure_store(planned, executor)
        stored = StoreInput.of(store, model.card, bands)
        positions = _positions(model.card, store)
        unseen = unseen_patches(model, store)
        if config.calibrate and not len(unseen["val"]):
            raise GeosemiError(
                f"--calibrate needs validation patches, and {store.manifest.source} has none. Put "
                "some under val/, or give the data of the training run."
            )
        pool = PredictorPool(model, config, Workers(executor, devices))
        predicted = stored.predict(pool, *((indices, False) for indices in unseen.values()))
    splits = {
        name: SplitOutputs(indices, positions[store.labels[indices]], found)
        for (name, indices), found in zip(unseen.items(), predicted, strict=True)
    }
    if config.calibrate:
        model = calibrated(model, splits["val"])
        model.save(target)
        logger.info(f"The model with that temperature is in {target}")
    return publish_scores(out, model, stored, splits, generated=False)


def _positions(card: ClassifierCard, store: PatchStore) -> NDArray[np.uint8]:
    """Find the index of each of the store's classes among the model's."""
    known, legend = [class_key(name) for name in card.legend.names], store.manifest.legend
    positions = np.zeros(len(legend.classes), np.uint8)
    for index, name in enumerate(legend.names):
        if class_key(name) in known:
            positions[index] = known.index(class_key(name))
        elif index in store.labels:
            raise GeosemiError(
                f"{store.manifest.source} has the class {name}, which the model does not know. "
                f"Remove its folder, or name it as one of {', '.join(card.legend.names)}."
            )
    return positions


def unseen_patches(model: ClassifierModel, store: PatchStore) -> dict[str, Indices]:
    if store.manifest.fingerprint() == model.card.data_fingerprint:
        split_indices = split_patches(store, model.card.hold_out)
        return {"val": split_indices.val, "test": split_indices.test}
    val, test = store.given("val"), store.given("test")
    if not len(test):
        logger.info("The data has no test/, so its labels outside val/ are scored, as test.")
        test = store.given("labeled")
    learnt, chose = (model.reference[f"checksums/{key}"] for key in ("labelled", "val"))
    splits = {
        "val": val[~np.isin(store.checksums[val], learnt)],
        "test": test[~np.isin(store.checksums[test], np.concatenate([learnt, chose]))],
    }
    if not (kept := sum(map(len, splits.values()))):
        raise GeosemiError(
            f"{store.manifest.source} has no patch whose label the training did not use. Give "
            "other data, or exactly the data of the training run."
        )
    if left_out := len(val) + len(test) - kept:
        logger.info(f"Leaving out {counted(left_out, 'image')} whose label the training used.")
    return splits
