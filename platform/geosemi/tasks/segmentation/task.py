"""The segmentation task: from a store to a fitted, calibrated and scored model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from torch import nn

from datasets_ingest.ingest.splits import (
    cross_validation,
    with_all_labels,
    with_labelled_tiles,
    with_val_tiles,
)
from datasets_ingest.layouts.weak_map import WeakMap
from datasets_ingest.schema.bands import choose_bands
from datasets_ingest.schema.colours import with_fitting_colours
from datasets_ingest.stores.scenes import Store
from geosemi.artifacts.metrics_file import Metrics
from geosemi.engine.data import weak_map_of
from geosemi.engine.initialisation import Sources
from geosemi.engine.run import FolderRun
from geosemi.feed.sampler import labelled_areas
from geosemi.inference.segmentation.footprints import Footprint, footprints_of
from geosemi.inference.segmentation.model import Model, ModelCard
from geosemi.methods.base import Fit
from geosemi.methods.segmentation.held_out import confusion_of, predict_held_out
from geosemi.methods.segmentation.probe import ProbeSettings
from geosemi.methods.segmentation.quick.features import probe_of
from geosemi.metrics.segmentation import Confusion, score
from geosemi.nets.ensemble import Ensemble, segmenter_of
from geosemi.nets.probe import Probe
from geosemi.recipes.config import SegmentationRun
from geosemi.tasks.fitting import Task, cross_validate, fit_model, refit
from geosemi.tasks.results import report, write_figures
from geosemi.tasks.segmentation.calibration import calibrated
from geosemi.tasks.segmentation.data import SceneData
from geosemi.tasks.segmentation.data_checks import check_trainable, warn_of_seen_ground
from geosemi.tasks.segmentation.export import Scorer, export
from geosemi.tasks.segmentation.inheritance import Inherited, check_teacher, fine_tuning_start
from geosemi.tasks.segmentation.profiles import write_profiles
from geosemi.tasks.segmentation.review import write_review
from geosemi.tasks.segmentation.weak_labels import with_weak_labels


@dataclass(frozen=True)
class SegmentationTask(Task):
    config: SegmentationRun
    data: SceneData
    inherited: Inherited
    data_bands: tuple[str, ...]  # of the whole store, if only some are used
    folds: tuple[Store, ...]  # with --folds; `data` then has no held-out labels
    weak_map: WeakMap | None

    @classmethod
    def of(cls, config: SegmentationRun, store: Store, sources: Sources) -> Self:
        source, names, feed = store.manifest.source, store.manifest.bands.names, config.feed
        pretrained, teacher = sources.load(config), sources.teacher(config)
        if saved := sources.model or teacher:
            found = saved.card.find_bands(source, names, feed.bands, config.source.allow_mismatch)
            store = store.with_bands(found)
        elif feed.bands:
            store = store.with_bands(choose_bands(source, names, feed.bands))
        if feed.val_tiles:
            store = with_val_tiles(store, feed.val_tiles)
        if feed.labelled_tiles:
            store = with_labelled_tiles(store, feed.labelled_tiles, feed.seed)
        store, folds = cross_validation(store, feed.folds) if feed.folds else (store, [])
        check_trainable(store, config)

        manifest, bands, inherited = store.manifest, store.manifest.bands, Inherited()
        if sources.model:
            bands, weights = fine_tuning_start(sources.model, manifest, config)
            pretrained = replace(pretrained, inherited=weights)
        if teacher:
            check_teacher(teacher.card, manifest, config)
        for model in filter(None, (sources.model, teacher)):
            inherited = inherited.having_learnt(model.card, manifest, bool(feed.folds))
        data = SceneData.of(store, config, bands)
        weak_map, data_bands = weak_map_of(config, store), names if store.bands else ()
        task = cls(config, data, pretrained, inherited, data_bands, tuple(folds), weak_map)
        views = [task, *map(task._on, folds)]
        warn_of_seen_ground([(view.data.store, view._footprints) for view in views], config)
        return task

    def training_data(self, run: FolderRun) -> SceneData:
        return with_weak_labels(self.data, self.weak_map, run) if self.weak_map else self.data

    def train(self, run: FolderRun, out: str) -> Metrics:
        fit = fit_model(self, run)
        scored = saved = calibrated(self.model_of(fit.module, fit.step), self.data, run)
        if self.config.feed.refit:
            whole = self._on(with_all_labels(self.data.store))
            again = refit(whole, fit, run)
            saved = whole.model_of(again.module, again.step)
            saved = calibrated(saved, whole.data, run, scored.card.temperature)
        folds = cross_validate(
            [*map(self._on, self.folds)], run, lambda fold, its: fold._count(its, run)
        )

        write_figures(fit, run, out)
        write_profiles(self.data, run, out)
        write_review(self.data, self._frozen_encoder(), run.workers, out)
        baselines = {name: self.model_of(each, fit.step) for name, each in fit.baselines.items()}
        metrics = export(
            Scorer(self.data, run.workers), scored, saved, baselines, folds, fit.views, out
        )
        report(metrics, out)
        return metrics

    def validate(self, module: Any, run: FolderRun) -> dict[str, float]:
        found = predict_held_out(module, self.data, run)
        scores = score(confusion_of(found["log_p"], found["labels"]), self.data.legend)
        return {"val_windows/oa": scores.oa, "val_windows/miou": scores.miou}

    def _frozen_encoder(self) -> Probe | None:
        """Return the pretrained encoder of the run's probe, if it has one and labels to review."""
        options, manifest = self.config.method_config, self.data.store.manifest
        if not (
            manifest.vectors and self.pretrained.encoders and isinstance(options, ProbeSettings)
        ):
            return None
        return probe_of(str(options.encoder), *self.pretrained.frozen_encoder(options, self.data))

    def _on(self, store: Store) -> Self:
        """Return the task with other splits."""
        return replace(self, data=SceneData.of(store, self.config, self.data.bands), folds=())

    def _count(self, fit: Fit, run: FolderRun) -> dict[str, Confusion]:
        """Count the confusion matrices of a fold's model and its baselines, by their methods."""
        scorer, modules = (
            Scorer(self.data, run.workers),
            {**fit.baselines, self.config.method: fit.module},
        )
        return {
            name: scorer.confusions(self.model_of(module, fit.step), name, "val")["val"]
            for name, module in modules.items()
        }

    @cached_property
    def _footprints(self) -> tuple[Footprint, ...]:
        manifest = self.data.store.manifest
        return (
            *self.inherited.footprints,
            *footprints_of(manifest, labelled_areas(manifest, self.config.feed), "train"),
            *footprints_of(manifest, manifest.scorable("val"), "val"),
        )

    def model_of(self, module: nn.Module, step: int) -> Model:
        config, manifest, inherited = self.config, self.data.store.manifest, self.inherited
        learnt = [manifest.tiles[a.tile].checksum for a in labelled_areas(manifest, config.feed)]
        window = max(config.method_type.least_window, config.flat().get("window", 0))
        network = segmenter_of(module)
        card = ModelCard(
            network=network.spec if network else None,
            ensemble=module.spec if isinstance(module, Ensemble) else None,
            legend=with_fitting_colours(manifest.legend),
            bands=self.data.bands,
            resolution=manifest.resolution,
            window=config.predict.predict_window or window,
            **config.predict.model_dump(include={"overlap", "tta"}, exclude_none=True),
            method=config.method,
            step=step,
            data_fingerprint=manifest.fingerprint(),
            trained_on=tuple(dict.fromkeys([*inherited.trained_on, *learnt])),
            footprints=self._footprints,
            samples=tuple(sorted({*inherited.samples, *manifest.samples})),
            known_by=manifest.known_by,
            data_bands=self.data_bands,
        )
        return Model(card, module)
