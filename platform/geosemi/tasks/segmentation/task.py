"""The segmentation task: its samples, validation, export and evaluation."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch

from datasets_ingest.batching import batched
from datasets_ingest.errors import GeosemiError, counted
from datasets_ingest.ingest.splits import cross_validation
from datasets_ingest.schema.bands import choose_bands
from datasets_ingest.storage import uris
from datasets_ingest.stores.scenes import Store
from geosemi.artifacts.metrics_file import Metrics
from geosemi.engine.initialisation import PretrainedSource
from geosemi.engine.task import Task
from geosemi.engine.trainer import Trainer
from geosemi.feed.reader import SampleReader, WindowSource
from geosemi.feed.sampler import labelled_areas, unlabelled_areas, validation_samples
from geosemi.inference.segmentation.footprints import footprints_of
from geosemi.inference.segmentation.model import Model, ModelCard
from geosemi.inference.segmentation.scenes import MapJob
from geosemi.methods.base import Context
from geosemi.methods.segmentation.base import SegmentationMethod
from geosemi.metrics.segmentation import Confusion, Scores, score
from geosemi.nets.inputs import Normaliser
from geosemi.nets.segmenter import Segmenter
from geosemi.recipes.config import SegmentationRun
from geosemi.runtime.executor import Executor
from geosemi.tasks.segmentation.auxiliary_panel import AuxiliaryPanel
from geosemi.tasks.segmentation.batch_inference import map_scenes
from geosemi.tasks.segmentation.scoring import (
    draw_confusions,
    draw_examples,
    plan_maps,
    publish_scores,
    score_areas,
)
from geosemi.training.backend import TorchBackend
from geosemi.training.checkpoints import State
from geosemi.training.validation import WindowValidator

logger = logging.getLogger(__name__)


_FEW_HELD_OUT = 60


@dataclass(frozen=True)
class SegmentationTask(Task):
    predictions = "Maps"

    config: SegmentationRun
    store: Store
    data_bands: tuple[str, ...] = ()  # of the whole store, if only some are used
    folds: tuple[Store, ...] = ()  # with --folds; `store` then has no held-out labels
    fold_confusions: tuple[Confusion, ...] = ()

    @classmethod
    def of(
        cls,
        config: SegmentationRun,
        store: Store,
        pretrained: PretrainedSource,
    ) -> Self:
        source, names, wanted = store.manifest.source, store.manifest.bands.names, config.feed.bands
        if pretrained.model:
            store = store.with_bands(pretrained.model.card.find_bands(source, names, wanted))
        elif wanted:
            store = store.with_bands(choose_bands(source, names, wanted))
        folds: list[Store] = []
        if config.feed.folds:
            store, folds = cross_validation(store, config.feed.folds)
            # Validation must choose no step: that would flatter the folds' scores.
            loop = config.loop.model_copy(update={"val_every": config.loop.steps, "patience": 0})
            config = replace(config, loop=loop)
        _check_trainable(store, config)
        start = pretrained.fit_to(store.manifest, config)
        return cls(config, start, store, names if store.bands else (), tuple(folds))

    @property
    def _predict_window(self) -> int:
        return self.config.predict.predict_window or self.config.feed.window

    def samples(self) -> WindowSource:
        return WindowSource(self.store, self.config.feed, _method_type(self.config).uses_unlabelled)

    def make_method(self, backend: TorchBackend) -> SegmentationMethod[Any]:
        config, manifest = self.config, self.store.manifest
        by_area = (area.class_pixels for area in labelled_areas(manifest, config.feed))
        pixels = [sum(of_class) for of_class in zip(*by_area, strict=True)]
        bands, steps = len(manifest.bands.names), config.loop.steps
        context = Context(bands, manifest.legend, pixels, steps, backend, self.start.weights)
        return _method_type(config)(config.method_config, context)

    def make_validator(self, backend: TorchBackend, normalise: Normaliser) -> WindowValidator:
        manifest, feed, window = self.store.manifest, self.config.feed, self._predict_window
        samples = validation_samples(manifest, window, self.config.loop.val_megapixels)
        size = max(1, feed.batch_size // backend.workers * feed.window**2 // window**2)
        groups = batched(samples, size)
        reader = SampleReader(self.store, window)
        batches = [reader.read(group) for group in groups[backend.rank :: backend.workers]]
        return WindowValidator(batches, manifest.legend, normalise, backend)

    def run_later_stages(
        self, state: State, trainer: Trainer, pretrained: PretrainedSource
    ) -> Task:
        """Train and score each fold of a cross-validation."""
        confusions = []
        for number, store in enumerate(self.folds, 1):
            fold = replace(self, store=store, folds=())
            model = fold._best_model(trainer.fit(fold, f"fold{number}"))
            jobs = plan_maps(
                store, {"val": store.manifest.split("val")}, (), "", self.config.predict
            )
            confusions.append(fold._map(model, jobs, trainer.executor)["val"])
        return replace(self, fold_confusions=tuple(confusions))

    def _map(
        self, model: Model, jobs: Mapping[int, MapJob], executor: Executor
    ) -> dict[str, Confusion]:
        config = self.config
        return map_scenes(model, list(jobs.values()), config.predict, config.compute, executor)

    def _best_model(self, state: State) -> Model:
        config, manifest, start = self.config, self.store.manifest, self.start
        areas = labelled_areas(manifest, config.feed)
        learnt = [manifest.tiles[a.tile].checksum for a in areas]
        card = ModelCard(
            network=config.method_config.network_spec(
                len(start.bands.names), len(manifest.legend.classes)
            ),
            legend=manifest.legend,
            bands=start.bands,
            resolution=manifest.resolution,
            window=self._predict_window,
            **config.predict.model_dump(include={"overlap", "tta"}, exclude_none=True),
            method=config.method,
            step=state["best"]["step"],
            data_fingerprint=manifest.fingerprint(),
            trained_on=tuple(dict.fromkeys([*start.trained_on, *learnt])),
            footprints=(
                *start.footprints,
                *footprints_of(manifest, areas, "train"),
                *footprints_of(manifest, manifest.scorable("val"), "val"),
            ),
            data_bands=self.data_bands,
        )
        model = Model(card, Segmenter(card.network).eval())
        model.network.load_state_dict(state["best"]["weights"])
        return model

    def export_and_evaluate(self, state: State, executor: Executor, out: str) -> Metrics:
        config, store, manifest = self.config, self.store, self.store.manifest
        model = self._best_model(state)
        model.save(uris.join(out, "model"))
        auxiliary_panel = self._auxiliary_panel(state)
        state.clear()  # mapping needs the memory

        splits = {"val": manifest.split("val"), "test": manifest.split("test")}
        scores: dict[str, Scores] = {}
        if manifest.scorable("test") or not self.folds:
            scores = score_areas(
                model, store, splits, out, config.predict, config.compute, executor, auxiliary_panel
            )
        else:  # there is nothing held out to show, so the labelled scenes are mapped
            labelled, indices = manifest.scorable("labeled"), manifest.legend.indices()
            jobs = plan_maps(
                store, {}, {a.tile for a in (*labelled, *splits["test"])}, out, config.predict
            )
            self._map(model, jobs, executor)
            picture = uris.join(out, "figures", "panels_train.png")
            draw_examples(model.card, indices, store, labelled, jobs, picture, auxiliary_panel)
        if self.folds:
            scores["val"] = score(np.sum(self.fold_confusions, axis=0), manifest.legend)
            draw_confusions(scores, out)
        fold_miou = [score(confusion, manifest.legend).miou for confusion in self.fold_confusions]
        return publish_scores(out, model.card, store, scores, config.source.data is None, fold_miou)

    def _auxiliary_panel(self, state: State) -> AuxiliaryPanel | None:
        """Rebuild the auxiliary branch from the last step: the best step's weights lack it."""
        if self.config.flat().get("auxiliary", "none") == "none":
            return None
        method = self.make_method(TorchBackend(torch.device("cpu"), "float32"))
        method.network.load_state_dict(state["parts"]["network"])
        return AuxiliaryPanel(method, self.start.bands, self.config.feed.window)


def _method_type(config: SegmentationRun) -> type[SegmentationMethod[Any]]:
    assert issubclass(config.method_type, SegmentationMethod)
    return config.method_type


def _check_trainable(store: Store, config: SegmentationRun) -> None:
    manifest = store.manifest
    if config.feed.oracle and not manifest.scorable("unlabeled"):
        raise GeosemiError(
            f"--oracle learns from the masks of the unlabelled split, but {manifest.source} has "
            "none. Add them, as unlabeled/masks/, or leave --oracle out."
        )
    if not labelled_areas(manifest, config.feed):
        raise GeosemiError(
            f"{manifest.source} has no labelled pixel to train on. Add images with masks to its "
            "labelled split."
        )
    if len(manifest.legend.classes) < 2:
        raise GeosemiError(
            f"The masks in {manifest.source} have one class, {manifest.legend.values[0]}. If an "
            f"ignored value {list(manifest.legend.ignored)} is the background, make it a class "
            "with --classes."
        )
    if not manifest.scorable("val") and not config.feed.folds:
        raise GeosemiError(
            f"{manifest.source} has too little labelled ground to hold some out for validation. "
            "Label more, or add val/images and val/masks."
        )
    held_out = [a for a in manifest.areas if a.features is not None and a.split != "labeled"]
    if 0 < (features := sum(len(manifest.features_in(area)) for area in held_out)) < _FEW_HELD_OUT:
        logger.info(
            f"\nThe scores will rest on only {counted(features, 'held-out feature')}. --folds 5 "
            "scores every feature by cross-validation, and trains the model on all of them."
        )
    if _method_type(config).uses_unlabelled and not unlabelled_areas(manifest):
        logger.info("There are no unlabelled images, so the labelled ones are used in their place.")
