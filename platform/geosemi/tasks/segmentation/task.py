"""The segmentation task: its samples, validation, export and evaluation."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch

from datasets_ingest.batching import batched
from datasets_ingest.ingest.splits import (
    cross_validation,
    with_all_labels,
    with_labelled_tiles,
    with_val_tiles,
)
from datasets_ingest.schema.bands import choose_bands
from datasets_ingest.schema.colours import with_fitting_colours
from datasets_ingest.schema.manifest import Area
from datasets_ingest.storage import uris
from datasets_ingest.stores.scenes import Store
from geosemi.artifacts.metrics_file import SCORED_MODEL, Metrics
from geosemi.engine.initialisation import PretrainedSource
from geosemi.engine.task import Task
from geosemi.engine.trainer import Trainer
from geosemi.engine.training_imagery import controls_of, sample_store
from geosemi.feed.pseudo_labelled import PseudoLabels
from geosemi.feed.reader import SampleReader, WindowSource
from geosemi.feed.sampler import class_pixels, labelled_areas, validation_samples
from geosemi.feed.tiling import WINDOW
from geosemi.inference.segmentation.footprints import (
    Footprint,
    Seen,
    footprints_of,
    seen_in_own_data,
    trained_on,
)
from geosemi.inference.segmentation.model import Model, ModelCard
from geosemi.inference.segmentation.scenes import MapJob
from geosemi.inference.spectra import Spectra
from geosemi.methods.base import Context
from geosemi.methods.segmentation.base import SegmentationMethod
from geosemi.methods.segmentation.held_out import confusion_of, predict_held_out
from geosemi.methods.segmentation.stages import Fitted, Outcome, Staged, Taught
from geosemi.metrics.segmentation import Confusion, Scores, mean_iou, score
from geosemi.nets.ensemble import Ensemble, segmenter_of
from geosemi.nets.inputs import Normaliser
from geosemi.nets.segmenter import NetworkSpec, Segmenter
from geosemi.recipes.config import SegmentationRun
from geosemi.runtime.executor import Executor, LocalExecutor
from geosemi.settings import ComputeConfig
from geosemi.tasks.segmentation.auxiliary_panel import AuxiliaryPanel
from geosemi.tasks.segmentation.batch_inference import map_scenes
from geosemi.tasks.segmentation.calibration import applicability_of, temperature_of
from geosemi.tasks.segmentation.data_checks import check_trainable, warn_of_seen_ground
from geosemi.tasks.segmentation.scoring import (
    areas_to_map,
    draw_confusions,
    draw_examples,
    plan_maps,
    publish_scores,
    score_areas,
)
from geosemi.tasks.segmentation.stages import TaskStages
from geosemi.training.backend import TorchBackend
from geosemi.training.checkpoints import State
from geosemi.training.validation import WindowValidator

logger = logging.getLogger(__name__)


_REFIT = "refit"  # the stage's name


@dataclass(frozen=True)
class SegmentationTask(Task):
    predictions = "Maps"

    config: SegmentationRun
    store: Store
    data_bands: tuple[str, ...] = ()  # of the whole store, if only some are used
    folds: tuple[Store, ...] = ()  # with --folds; `store` then has no held-out labels
    fold_confusions: tuple[Mapping[str, Confusion], ...] = ()  # by method
    is_taught: bool = False  # whether the stages before its loop are over
    pseudo_labels: PseudoLabels | None = None
    models: Mapping[str, Model] = field(default_factory=dict)  # by method, once it is trained
    chosen: Mapping[str, Any] = field(default_factory=dict)  # settings, by validation
    refitted: Model | None = None  # with --refit

    @classmethod
    def of(
        cls,
        config: SegmentationRun,
        store: Store,
        pretrained: PretrainedSource,
    ) -> Self:
        source, names, wanted = store.manifest.source, store.manifest.bands.names, config.feed.bands
        if saved := pretrained.model or pretrained.teacher:
            store = store.with_bands(
                saved.card.find_bands(source, names, wanted, config.source.allow_mismatch)
            )
        elif wanted:
            store = store.with_bands(choose_bands(source, names, wanted))
        if not config.has_loop:
            config = replace(config, loop=config.loop.model_copy(update={"steps": 1}))
        if config.feed.val_tiles:
            store = with_val_tiles(store, config.feed.val_tiles)
        if config.feed.labelled_tiles:
            store = with_labelled_tiles(store, config.feed.labelled_tiles, config.feed.seed)
        folds: list[Store] = []
        if config.feed.folds:
            store, folds = cross_validation(store, config.feed.folds)
            config = _keeping_last_step(config)  # a choice would flatter the folds' scores
        check_trainable(store, config)
        start = pretrained.fit_to(store.manifest, config)
        task = cls(config, start, store, names if store.bands else (), tuple(folds))
        views = [task, *(replace(task, store=fold) for fold in folds)]
        warn_of_seen_ground([(v.store, v._seen(by_ground=True)) for v in views], config)
        return task

    @property
    def _footprints(self) -> tuple[Footprint, ...]:
        manifest = self.store.manifest
        return (
            *self.start.footprints,
            *footprints_of(manifest, labelled_areas(manifest, self.config.feed), "train"),
            *footprints_of(manifest, manifest.scorable("val"), "val"),
        )

    def _seen(self, by_ground: bool = False) -> dict[int, Seen]:
        """Find the held-out ground that the model has seen, and that is therefore not scored."""
        by_ground = by_ground or not self.config.feed.allow_overlap
        return seen_in_own_data(self._footprints, self.store.manifest, by_ground)

    @property
    def network_spec(self) -> NetworkSpec:
        classes = len(self.store.manifest.legend.classes)
        return self.config.method_config.network_spec(len(self.start.bands.names), classes)

    def _window(self, staged: int) -> int:
        """Return the size of the windows to predict. A staged method trains on far smaller ones."""
        usual = staged if issubclass(self.config.method_type, Staged) else self.config.feed.window
        return self.config.predict.predict_window or usual

    def samples(self) -> WindowSource:
        unlabelled = _method_type(self.config).uses_unlabelled
        if self.is_taught:
            unlabelled = self.pseudo_labels is not None
        return WindowSource(self.store, self.config.feed, unlabelled, self.pseudo_labels)

    def make_method(self, backend: TorchBackend) -> SegmentationMethod[Any]:
        config, manifest = self.config, self.store.manifest
        pixels = class_pixels(labelled_areas(manifest, config.feed))
        bands, steps = len(manifest.bands.names), config.loop.steps
        context = Context(bands, manifest.legend, pixels, steps, backend, self.start.weights)
        return _method_type(config)(config.method_config, context)

    def make_validator(self, backend: TorchBackend, normalise: Normaliser) -> WindowValidator:
        manifest, feed = self.store.manifest, self.config.feed
        window = self._window(staged=2 * feed.window)
        samples = validation_samples(manifest, window, self.config.loop.val_megapixels)
        size = max(1, feed.batch_size // backend.workers * feed.window**2 // window**2)
        groups = batched(samples, size)
        reader = SampleReader(self.store, window)
        batches = [reader.read(group) for group in groups[backend.rank :: backend.workers]]
        return WindowValidator(batches, manifest.legend, normalise, backend)

    def run_earlier_stages(self, trainer: Trainer, stage: str = "") -> Task:
        method, stages = self.config.method_type, TaskStages(self, trainer, stage)
        if issubclass(method, Fitted):
            stages.finish_without_steps(
                method.finish(self.config.method_config, None, stages).module
            )
        if not issubclass(method, Taught) or self.is_taught:
            return self
        teacher = method.make_teacher(self.config.method_config, stages)
        start = self.start._replace(weights=teacher.weights or self.start.weights)
        pseudo_labels = stages.pseudo_label(teacher)
        return replace(self, start=start, is_taught=True, pseudo_labels=pseudo_labels)

    def score_fitted(self, trainer: Trainer) -> float | None:
        if not (self.config.has_loop and issubclass(self.config.method_type, Staged)):
            return None
        model = self._finished(trainer.final_state(self), trainer, "").models[self.config.method]
        found = predict_held_out(model.network, TaskStages(self, trainer, ""))
        return mean_iou(confusion_of(found["log_p"], found["labels"]))

    def run_later_stages(self, state: State, trainer: Trainer) -> Task:
        """Finish the model, then refit it, or train and score each fold of a cross-validation."""
        finished, fold_confusions = self._finished(state, trainer, "")._calibrated(trainer), []
        if self.config.feed.refit:
            return replace(finished, refitted=finished._refit(trainer))
        for number, store in enumerate(self.folds, 1):
            fold, stage = replace(self, store=store, folds=()), f"fold{number}"
            fold = fold._finished(trainer.fit(fold, stage), trainer, stage)
            splits = {"val": store.manifest.split("val")}
            scored = fold._count(fold.models, splits, trainer.executor)
            found = {name: of_model["val"] for name, of_model in scored.items()}
            fold_confusions += [found] * bool(found[self.config.method].any())
        return replace(finished, fold_confusions=tuple(fold_confusions))

    def _refit(self, trainer: Trainer) -> Model:
        """Train on all labels, with the settings and the temperature that validation has chosen."""
        logger.info("\nTraining again on all labels, for the saved model. --no-refit skips this.")
        options = self.config.method_config.model_copy(update=self.chosen)
        config = _keeping_last_step(replace(self.config, method_config=options))
        task = replace(self, config=config, store=with_all_labels(self.store), models={})
        task = task._finished(trainer.fit(task, _REFIT), trainer, _REFIT)._calibrated(trainer)
        model, scored = task.models[config.method], self.models[config.method]
        card = model.card.model_copy(update={"temperature": scored.card.temperature})
        return replace(model, card=card)

    def _finished(self, state: State, trainer: Trainer, stage: str) -> Self:
        method, config = self.config.method_type, self.config
        network = self.network_of(state) if config.has_loop else None
        if issubclass(method, Staged):
            outcome = method.finish(config.method_config, network, TaskStages(self, trainer, stage))
        else:
            assert network
            outcome = Outcome(network)
        modules = {**outcome.baselines, config.method: outcome.module}
        step = state["best"]["step"]
        models = {name: self.model_of(module, step) for name, module in modules.items()}
        return replace(self, models=models, chosen=outcome.chosen)

    def _calibrated(self, trainer: Trainer) -> Self:
        """Add what the model should know of its limits, without starting workers."""
        device = "gpu" if trainer.plan.gpu and trainer.plan.in_process else "cpu"
        compute = ComputeConfig.parse({"device": device, "threads": self.config.compute.threads})
        here = replace(self, config=replace(self.config, compute=compute))
        stages = TaskStages(here, replace(trainer, executor=LocalExecutor(device == "gpu")), "")
        model, manifest = self.models[self.config.method], self.store.manifest
        val = manifest.scorable("val")
        can_calibrate = val and not trained_on(manifest, val, self._seen())
        features = manifest.count_features(val)
        imagery = sample_store(self.store, [a for a in manifest.areas if a.split != "test"])
        found = {
            "applicability": applicability_of(stages),
            "temperature": temperature_of(model.network, stages, features)
            if can_calibrate
            else None,
            "spectra": Spectra.of(imagery, model.card.bands),
            "controls": controls_of(model, self.store),
        }
        model = replace(model, card=model.card.model_copy(update=found))
        return replace(self, models={**self.models, self.config.method: model})

    def network_of(self, state: State) -> Segmenter:
        network = Segmenter(self.network_spec).eval()
        network.load_state_dict(state["best"]["weights"])
        return network

    def _count(
        self, models: Mapping[str, Model], splits: Mapping[str, Sequence[Area]], executor: Executor
    ) -> dict[str, dict[str, Confusion]]:
        """Count each model's confusion matrix of each split, and write no map."""
        predict, devices = self.config.predict, self.config.compute
        own = self.models[self.config.method]
        jobs = list(plan_maps(own, self.store, splits, (), "", predict, self._seen()).values())
        return {
            name: map_scenes(model, jobs, predict, devices, executor, f"Score {name}")
            if jobs
            else {}
            for name, model in models.items()
        }

    def model_of(self, module: Segmenter | Ensemble, step: int) -> Model:
        config, manifest, start = self.config, self.store.manifest, self.start
        areas, network = labelled_areas(manifest, config.feed), segmenter_of(module)
        learnt = [manifest.tiles[a.tile].checksum for a in areas]
        card = ModelCard(
            network=network.spec if network else None,
            ensemble=module.spec if isinstance(module, Ensemble) else None,
            legend=with_fitting_colours(manifest.legend),
            bands=start.bands,
            resolution=manifest.resolution,
            window=self._window(staged=max(WINDOW, config.feed.window * config.has_loop)),
            **config.predict.model_dump(include={"overlap", "tta"}, exclude_none=True),
            method=config.method,
            step=step,
            data_fingerprint=manifest.fingerprint(),
            trained_on=tuple(dict.fromkeys([*start.trained_on, *learnt])),
            footprints=self._footprints,
            samples=tuple(sorted({*start.samples, *manifest.samples})),
            known_by=manifest.known_by,
            data_bands=self.data_bands,
        )
        return Model(card, module)

    def export_and_evaluate(self, state: State, executor: Executor, out: str) -> Metrics:
        config, store, manifest = self.config, self.store, self.store.manifest
        model = (others := dict(self.models)).pop(config.method)
        (self.refitted or model).save(uris.join(out, "model"))
        auxiliary_panel = self._auxiliary_panel(state)
        state.clear()  # mapping needs the memory

        splits = {"val": manifest.split("val"), "test": manifest.split("test")}
        scores: dict[str, Scores] = {}
        if manifest.scorable("test") or not self.folds:
            scores = score_areas(
                model,
                store,
                splits,
                out,
                config.predict,
                config.compute,
                executor,
                auxiliary_panel,
                seen=self._seen(),
            )
        else:  # there is nothing held out to show, so the labelled scenes are mapped
            labelled, indices = manifest.scorable("labeled"), manifest.legend.indices()
            jobs = self._map(model, [*labelled, *splits["test"]], executor, out)
            picture = uris.join(out, "figures", "panels_train.png")
            draw_examples(model.card, indices, store, labelled, jobs, picture, auxiliary_panel)
        if self.refitted:  # its maps replace those that were scored
            model.save(uris.join(out, SCORED_MODEL))
            self._map(self.refitted, areas_to_map(splits), executor, out)
        baselines = {
            name: {split: score(c, manifest.legend) for split, c in matrices.items() if c.any()}
            for name, matrices in self._count(others, splits, executor).items()
        }
        if self.fold_confusions:
            for name, of_model in ({config.method: scores} | baselines).items():
                total = np.concatenate([fold[name] for fold in self.fold_confusions])
                of_model["val"] = score(total, manifest.legend)
            draw_confusions(scores, out)
        fold_miou = [mean_iou(fold[config.method].sum(axis=0)) for fold in self.fold_confusions]
        generated = config.source.data is None
        return publish_scores(
            out, model.card, store, scores, generated, fold_miou, baselines, config.feed.refit
        )

    def _map(
        self, model: Model, areas: Sequence[Area], executor: Executor, out: str
    ) -> dict[int, MapJob]:
        predict, devices = self.config.predict, self.config.compute
        jobs = plan_maps(model, self.store, {}, {area.tile for area in areas}, out, predict)
        map_scenes(model, list(jobs.values()), predict, devices, executor)
        return jobs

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


def _keeping_last_step(config: SegmentationRun) -> SegmentationRun:
    loop = config.loop.model_copy(update={"val_every": config.loop.steps, "patience": 0})
    return replace(config, loop=loop)
