"""Turns a classifier's outputs into metrics.json, predictions/ and figures/."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.errors import kept_warnings
from datasets_ingest.storage import uris
from datasets_ingest.stores.patches import Indices
from geosemi.artifacts.metrics_file import METRICS, PatchMetrics
from geosemi.figures.charts import draw_calibration, draw_confusion
from geosemi.figures.patches import EXAMPLES, draw_rows
from geosemi.inference.classification.card import ClassifierCard
from geosemi.inference.classification.model import ClassifierModel
from geosemi.inference.classification.predictor import Outputs
from geosemi.metrics.classification import fit_temperature, score_patches
from geosemi.tasks.classification.batch_inference import StoreInput
from geosemi.tasks.classification.predictions_csv import write_table

logger = logging.getLogger(__name__)


class SplitOutputs(NamedTuple):
    indices: Indices
    labels: NDArray[np.uint8]  # positions in the model's classes
    found: Outputs


def calibrated(model: ClassifierModel, val: SplitOutputs) -> ClassifierModel:
    temperature = fit_temperature(val.found["logits"], val.labels, len(val.labels))
    logger.info(f"A temperature of {temperature:.3g} fits the validation patches best.")
    return replace(model, card=model.card.model_copy(update={"temperature": temperature}))


def publish_scores(
    out: str,
    model: ClassifierModel,
    stored: StoreInput,
    splits: Mapping[str, SplitOutputs],
    generated: bool,
) -> PatchMetrics:
    card, store, scores = model.card, stored.view.store, {}
    val = splits["val"]
    places = len(val.labels)
    fitted = fit_temperature(val.found["logits"], val.labels, places) if places else None
    for name, split in splits.items():
        if not len(split.indices):
            continue
        scores[name] = score_patches(
            split.found["logits"], split.labels, card.legend, card.temperature, fitted
        )
        figures = {
            "confusion": draw_confusion(scores[name], name),
            "calibration": draw_calibration(scores[name], name),
        }
        if name == "test" or not len(splits["test"].indices):
            figures["examples"] = _draw_examples(card, stored, split, name)
        for kind, png in figures.items():
            uris.write_bytes(uris.join(out, "figures", f"{kind}_{name}.png"), png)
        truth = {"true_class": [card.legend.classes[label].name for label in split.labels]}
        table = uris.join(out, "predictions", f"{name}.csv")
        write_table(table, card, store.names(split.indices), split.found, truth)
    metrics = PatchMetrics(
        model_step=card.step,
        data_fingerprint=store.manifest.fingerprint(),
        generated_data=generated,
        val=scores.get("val"),
        test=scores.get("test"),
        temperature=card.temperature,
        warnings=kept_warnings(),
        training_labels=len(model.reference["checksums/labelled"]),
    )
    metrics.write(uris.join(out, METRICS))
    return metrics


def _draw_examples(
    card: ClassifierCard, stored: StoreInput, split: SplitOutputs, name: str
) -> bytes:
    names, predicted = card.legend.names, split.found["logits"].argmax(axis=1)
    rows, notes = [], {}
    for row, label in enumerate(np.unique(split.labels)):
        shown = np.flatnonzero(split.labels == label)[:EXAMPLES]
        for column in np.flatnonzero(predicted[shown] != label):
            notes[row, int(column)] = names[predicted[shown[column]]]
        rows.append((names[label], list(card.bands.picture(stored.read(split.indices[shown])))))
    return draw_rows(f"{name}: each true class, with any wrong prediction below", rows, notes)
