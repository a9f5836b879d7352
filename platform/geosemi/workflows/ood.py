"""`geosemi ood`: out-of-distribution scores of other imagery, for a classifier."""

import logging
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from datasets_ingest.errors import GeosemiError
from datasets_ingest.schema.file_names import unique_names
from datasets_ingest.storage import uris
from datasets_ingest.storage.documents import Document, Record
from datasets_ingest.stores.patches import PatchManifest, PatchStore
from geosemi.artifacts.guards import check_outputs, find_images
from geosemi.artifacts.result import Result
from geosemi.engine.data import store_format
from geosemi.engine.module_pass import Workers
from geosemi.figures.canvas import short
from geosemi.figures.charts import draw_histograms
from geosemi.inference.classification.inputs import ImageryConfig, Input
from geosemi.inference.classification.predictor import COLOUR, Outputs, join
from geosemi.inference.loading import load_classifier
from geosemi.metrics.distributions import auroc, kl_divergence, mahalanobis
from geosemi.runtime.executor import Workload, open_executor
from geosemi.runtime.scope import command_scope
from geosemi.settings import DeviceConfig, PrecisionConfig, PredictorConfig, parse_settings
from geosemi.tasks.classification.batch_inference import (
    PredictorPool,
    StoreInput,
    inspect_inputs,
    predict_patches,
    predict_scenes,
)

logger = logging.getLogger(__name__)


class Separation(Record):
    auroc: float  # against the validation patches, which training did not see either
    kl: float  # from the training patches


class OtherSet(Record):
    source: str
    patches: int
    scores: dict[str, Separation]


class OodReport(Document):
    FORMAT: ClassVar[str] = "geosemi-ood"
    VERSION: ClassVar[int] = 1

    validation_kl: dict[str, float]  # what the KL divergence is for familiar imagery
    sets: dict[str, OtherSet]


@command_scope()
def ood(
    model: uris.Location, *inputs: uris.Location, out: uris.Location, **settings: Any
) -> Result:
    """Measure how far other imagery lies from a classifier's training distribution.

    Args:
        model: A run's folder, or its `model/`.
        *inputs: The sets to compare: each a folder, an archive, a scene or a store.
        out: The folder for `ood.json` and the histograms.
        **settings: The flags of `geosemi ood`, such as `white=2750`.

    Returns:
        The content of `ood.json`, with the scores under `sets`.
    """
    folder = uris.resolve(out)
    config, imagery, devices = parse_settings(
        settings, PrecisionConfig, ImageryConfig, DeviceConfig
    )
    loaded, sources = load_classifier(model), list(dict.fromkeys(map(uris.resolve, inputs)))
    if not sources:
        raise GeosemiError("There is nothing to compare. Give rasters, folders or stores.")
    check_outputs(folder)
    sets = [
        StoreInput.of(PatchStore.open(source), loaded.card, imagery)
        if store_format(source) == PatchManifest.FORMAT
        else inspect_inputs(find_images([source], folder), loaded.card, imagery)
        for source in sources
    ]
    with open_executor(devices, Workload(sources)) as executor:
        predictor_config = PredictorConfig(tta=False, **config.model_dump())
        pool = PredictorPool(loaded, predictor_config, Workers(executor, devices))
        found = [_predict(pool, *pair) for pair in zip(sources, sets, strict=True)]

    own = loaded.scores("train"), loaded.scores("val")
    train, val, *found = (_with_distances(scores, *own) for scores in (*own, *found))
    report = OodReport(
        validation_kl={key: kl_divergence(val[key], train[key]) for key in train},
        sets={
            name: OtherSet(
                source=source,
                patches=len(other["logits"]),
                scores={
                    k: Separation(
                        auroc=auroc(val[k], other[k]), kl=kl_divergence(other[k], train[k])
                    )
                    for k in train
                },
            )
            for name, source, other in zip(unique_names(sources), sources, found, strict=True)
        },
    )
    histograms = {
        key: [
            ("training data", train[key]),
            *(
                (f"{short(name)}: AUROC {entry.scores[key].auroc:.2f}", other[key])
                for (name, entry), other in zip(report.sets.items(), found, strict=True)
            ),
        ]
        for key in train
    }
    uris.write_bytes(uris.join(folder, "figures", "ood.png"), draw_histograms(histograms))
    report.write(uris.join(folder, "ood.json"))
    logger.info(f"\n{_table(report)}\n\nThe scores and their histograms are in {folder}")
    return Result(folder, report.model_dump(mode="json"))


def _predict(pool: PredictorPool, source: str, patches: StoreInput | Sequence[Input]) -> Outputs:
    if isinstance(patches, StoreInput):
        return patches.predict(pool, (np.arange(len(patches.view.store.labels)), True))[0]
    scenes, files = ([f for f in patches if f.is_scene == kind] for kind in (True, False))
    found = join(
        [predict_patches(pool, files, with_ood_scores=True)[1], predict_scenes(pool, scenes)]
    )
    if not found:
        raise GeosemiError(f"{source} has no valid pixel. Leave it out.")
    return found


def _with_distances(scores: Outputs, train: Outputs, val: Outputs) -> Outputs:
    """Add the scores that measure a distance from the model's own patches."""
    scores = dict(scores)
    if "log_p" in train:  # a blank patch is more likely than any real one
        scores["typicality"] = -np.abs(scores["log_p"] - np.median(val["log_p"]))
    if COLOUR in train:  # a control: what needs no model
        scores["mean_colour"] = -mahalanobis(scores.pop(COLOUR), train[COLOUR])
    return scores


def _table(report: OodReport) -> str:
    lines = [f"{'AUROC':>8}{'KL':>8}"]
    for name, entry in report.sets.items():
        lines += [f"{s.auroc:8.3f}{s.kl:8.3f}  {name}, {key}" for key, s in entry.scores.items()]
    return "\n".join([*lines, "An AUROC of 1 tells the imagery from the model's own; 0.5 cannot."])
