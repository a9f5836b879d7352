"""The classification task: from a store to a fitted and scored model."""

from dataclasses import dataclass
from typing import Any, cast

from datasets_ingest.schema.colours import with_fitting_colours
from datasets_ingest.storage import uris
from geosemi.artifacts.metrics_file import PatchMetrics
from geosemi.engine.module_pass import Workers
from geosemi.engine.run import FolderRun
from geosemi.inference.classification.card import ClassifierCard
from geosemi.inference.classification.inputs import Preprocessor
from geosemi.inference.classification.model import ClassifierModel
from geosemi.inference.classification.predictor import FEATURES, SIMILARITY
from geosemi.methods.base import Fit
from geosemi.methods.classification import passes
from geosemi.metrics.distributions import neighbour_similarity
from geosemi.nets.classifier import Classifier
from geosemi.recipes.config import ClassificationRun
from geosemi.tasks.classification.batch_inference import PredictorPool, StoreInput
from geosemi.tasks.classification.data import REFERENCE_PATCHES, PatchData
from geosemi.tasks.classification.scoring import SplitOutputs, calibrated, publish_scores
from geosemi.tasks.fitting import Task, fit_model
from geosemi.tasks.results import report, write_figures


@dataclass(frozen=True)
class ClassificationTask(Task):
    config: ClassificationRun
    data: PatchData

    def train(self, run: FolderRun, out: str) -> PatchMetrics:
        fit = fit_model(self, run)
        write_figures(fit, run, out)
        metrics = self._export(self.model_of(fit), run.workers, out)
        report(metrics, out)
        return metrics

    def validate(self, module: Any, run: FolderRun) -> dict[str, float]:
        return passes.validate(module, self.data, run)

    def model_of(self, fit: Fit) -> ClassifierModel:
        config, store, splits = self.config, self.data.view.store, self.data.split_indices
        network = cast(Classifier, fit.module)
        card = ClassifierCard(
            network=network.spec,
            legend=with_fitting_colours(store.manifest.legend),
            bands=self.data.ranges,
            data=store.manifest.form,
            temperature=1,
            tta=bool(config.predict.tta),
            method=config.method,
            step=fit.step,
            data_fingerprint=store.manifest.fingerprint(),
            hold_out=config.feed.hold_out,
        )
        seen = {"labelled": splits.labelled, "val": splits.val}
        reference = {f"checksums/{k}": store.checksums[members] for k, members in seen.items()}
        return ClassifierModel(card, network, reference)

    def _export(self, model: ClassifierModel, workers: Workers, out: str) -> PatchMetrics:
        """Score the model, and save it with the outputs that `ood` compares other imagery with."""
        config, view, indices = self.config, self.data.view, self.data.split_indices
        stored = StoreInput(view, Preprocessor(model.card, view.bands))
        train, val, test = stored.predict(
            PredictorPool(model, config.predict, workers),
            (view.sample(indices.training, REFERENCE_PATCHES), True),
            (indices.val, True),
            (indices.test, False),
        )
        train_features = model.reference[FEATURES] = train[FEATURES]
        for split, found in (("train", train), ("val", val)):
            found[SIMILARITY] = neighbour_similarity(found.pop(FEATURES), train_features)
            model.reference.update((f"{split}/{k}", v) for k, v in found.items() if k != "logits")
        splits = {
            "val": SplitOutputs(indices.val, view.store.labels[indices.val], val),
            "test": SplitOutputs(indices.test, view.store.labels[indices.test], test),
        }
        if config.predict.calibrate:
            model = calibrated(model, splits["val"])
        model.save(uris.join(out, "model"))
        return publish_scores(out, model, stored, splits, generated=config.source.data is None)
