"""Writes a segmentation run's model, maps, figures and scores. It fits nothing."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from datasets_ingest.schema.manifest import Area, Split
from datasets_ingest.storage import uris
from geosemi.artifacts.metrics_file import SCORED_MODEL, Metrics
from geosemi.engine.module_pass import Workers
from geosemi.inference.segmentation.model import Model
from geosemi.inference.segmentation.scenes import MapJob
from geosemi.methods.base import View
from geosemi.metrics.segmentation import Confusion, Scores, mean_iou, score
from geosemi.tasks.segmentation.batch_inference import map_scenes
from geosemi.tasks.segmentation.data import SceneData
from geosemi.tasks.segmentation.scoring import (
    areas_to_map,
    draw_confusions,
    draw_examples,
    plan_maps,
    publish_scores,
    score_areas,
)


class Scorer(NamedTuple):
    data: SceneData
    workers: Workers

    def confusions(self, model: Model, name: str, *splits: Split) -> dict[str, Confusion]:
        """Count the confusion matrices of some splits, and write no map."""
        store, predict = self.data.store, self.data.config.predict
        areas: dict[str, list[Area]] = {split: store.manifest.split(split) for split in splits}
        jobs = plan_maps(model, store, areas, (), "", predict, self.data.seen_by(model))
        return map_scenes(model, [*jobs.values()], predict, self.workers, f"Score {name}")

    def map(self, model: Model, areas: Sequence[Area], out: str) -> dict[int, MapJob]:
        predict = self.data.config.predict
        jobs = plan_maps(model, self.data.store, {}, {area.tile for area in areas}, out, predict)
        map_scenes(model, [*jobs.values()], predict, self.workers)
        return jobs


def export(
    scorer: Scorer,
    scored: Model,
    saved: Model,
    baselines: Mapping[str, Model],
    folds: Sequence[Mapping[str, Confusion]],
    views: Mapping[str, View],
    out: str,
) -> Metrics:
    """`saved` is `scored`, unless it is a refit. `folds` have each method's confusion matrices."""
    config, store, manifest = scorer.data.config, scorer.data.store, scorer.data.store.manifest
    saved.save(uris.join(out, "model"))
    splits = {"val": manifest.split("val"), "test": manifest.split("test")}
    scores: dict[str, Scores] = {}
    if manifest.scorable("test") or not folds:
        seen = scorer.data.seen_by(scored)
        scores = score_areas(
            scored, store, splits, out, config.predict, scorer.workers, views, seen=seen
        )
    else:  # there is nothing held out to show, so the labelled scenes are mapped
        labelled = manifest.scorable("labeled")
        picture = uris.join(out, "figures", "panels_train.png")
        jobs = scorer.map(scored, [*labelled, *splits["test"]], out)
        draw_examples(scored.card, manifest.legend.indices(), store, labelled, jobs, picture, views)
    if saved is not scored:  # its maps replace those that were scored
        scored.save(uris.join(out, SCORED_MODEL))
        scorer.map(saved, areas_to_map(splits), out)

    others: dict[str, dict[str, Scores]] = {}
    for name, model in baselines.items():
        counted = scorer.confusions(model, name, "val", "test")
        others[name] = {split: score(c, manifest.legend) for split, c in counted.items() if c.any()}
    if folds := [fold for fold in folds if fold[config.method].any()]:
        for name, of_model in ({config.method: scores} | others).items():
            of_model["val"] = score(np.concatenate([fold[name] for fold in folds]), manifest.legend)
        draw_confusions(scores, out)
    fold_miou = [mean_iou(fold[config.method].sum(axis=0)) for fold in folds]
    generated = config.source.data is None
    return publish_scores(
        out, scored.card, store, scores, generated, fold_miou, others, config.feed.refit
    )
