"""The segmentation task: its samples, validation, export and evaluation."""

import logging
from dataclasses import dataclass
from typing import Any, Self

import torch

from datasets_ingest.batching import batched
from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage import uris
from datasets_ingest.stores.scenes import Store
from geosemi.artifacts.metrics_file import Metrics
from geosemi.engine.initialisation import PretrainedSource
from geosemi.engine.task import Task
from geosemi.feed.reader import SampleReader, WindowSource
from geosemi.feed.sampler import labelled_areas, validation_samples
from geosemi.inference.segmentation.model import Model, ModelCard
from geosemi.methods.base import Context
from geosemi.methods.segmentation.base import SegmentationMethod
from geosemi.nets.inputs import Normaliser
from geosemi.nets.segmenter import Segmenter
from geosemi.recipes.config import SegmentationRun
from geosemi.runtime.executor import Executor
from geosemi.tasks.segmentation.auxiliary_panel import AuxiliaryPanel
from geosemi.tasks.segmentation.scoring import publish_scores, score_areas
from geosemi.training.backend import TorchBackend
from geosemi.training.checkpoints import State
from geosemi.training.validation import WindowValidator

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class SegmentationTask(Task):
    predictions = "Maps"

    config: SegmentationRun
    store: Store

    @classmethod
    def of(
        cls,
        config: SegmentationRun,
        store: Store,
        pretrained: PretrainedSource,
    ) -> Self:
        _check_trainable(store, config)
        return cls(config, pretrained.fit_to(store.manifest, config), store)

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

    def export_and_evaluate(self, state: State, executor: Executor, out: str) -> Metrics:
        config, store, manifest, start = self.config, self.store, self.store.manifest, self.start
        learnt = [manifest.tiles[a.tile].checksum for a in labelled_areas(manifest, config.feed)]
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
        )
        model = Model(card, Segmenter(card.network).eval())
        model.network.load_state_dict(state["best"]["weights"])
        model.save(uris.join(out, "model"))
        auxiliary_panel = self._auxiliary_panel(state)
        state.clear()  # mapping needs the memory

        splits = {"val": manifest.split("val"), "test": manifest.split("test")}
        scores = score_areas(
            model, store, splits, out, config.predict, config.compute, executor, auxiliary_panel
        )
        return publish_scores(out, card, store, scores, generated=config.source.data is None)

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
    if not manifest.scorable("val"):
        raise GeosemiError(
            f"{manifest.source} has too little labelled ground to hold some out for validation. "
            "Label more, or add val/images and val/masks."
        )
    if _method_type(config).uses_unlabelled and not manifest.split("unlabeled"):
        logger.info("There are no unlabelled images, so the labelled ones are used in their place.")
