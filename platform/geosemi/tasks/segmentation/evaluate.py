"""`geosemi evaluate` for a segmentation model."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from datasets_ingest.errors import GeosemiError, counted, warn, warn_all
from datasets_ingest.rasters.provenance import is_edited, is_ours, tags_of
from datasets_ingest.schema.file_names import RUN_MARKER
from datasets_ingest.schema.legend import Legend, class_key
from datasets_ingest.schema.manifest import Area, Manifest
from datasets_ingest.storage import uris
from datasets_ingest.stores.scenes import Store
from geosemi.artifacts.metrics_file import SCORED_MODEL, Metrics
from geosemi.artifacts.run_dir import RunRecord
from geosemi.engine.data import (
    earlier_stores,
    ensure_store,
    need_masks,
    plan_for_model,
    store_format,
    workload_of,
)
from geosemi.engine.judgements import check_store
from geosemi.engine.module_pass import Workers
from geosemi.inference.input_checks import wanted_resolution
from geosemi.inference.loading import load_model
from geosemi.inference.model_files import CARD
from geosemi.inference.segmentation.footprints import (
    Footprint,
    Seen,
    find_seen,
    footprints_of,
    is_inside,
    seen_in_own_data,
)
from geosemi.inference.segmentation.model import Model, ModelCard
from geosemi.inference.segmentation.sliding_window import PredictConfig
from geosemi.runtime.executor import open_executor
from geosemi.settings import (
    DataConfig,
    DeviceConfig,
    InputAdaptConfig,
    OverlapConfig,
    parse_settings,
)
from geosemi.tasks.segmentation.scoring import publish_scores, score_areas

logger = logging.getLogger(__name__)


class _TrainingDataError(GeosemiError):
    """The model was trained on all labels of the data."""


def evaluate_segmenter(
    model: Model, location: str, out: str, settings: Mapping[str, Any]
) -> Metrics:
    """Score the model, or on a refitted model's own data, the one from before the refit."""
    try:
        return _evaluate(model, location, out, settings)
    except _TrainingDataError:
        earlier = uris.join(location.removesuffix("/model"), SCORED_MODEL)
        if not uris.find_file(earlier, CARD):
            raise
    warn(f"The model was refitted on all of these labels, so {earlier} is scored in its place.")
    scored = load_model(earlier)
    assert isinstance(scored, Model)
    return _evaluate(scored, earlier, out, settings)


def _evaluate(model: Model, location: str, out: str, settings: Mapping[str, Any]) -> Metrics:
    parts = (DataConfig, PredictConfig, InputAdaptConfig, DeviceConfig, OverlapConfig)
    source, config, adapt, devices, overlap = parse_settings(
        settings, *parts, where=" for a segmentation model"
    )
    if resolution := wanted_resolution(adapt.resample, model.card.resolution):
        if source.resolution or store_format(source.data):
            raise GeosemiError("--resample takes raw files, and no --resolution. Leave it out.")
        source = source.model_copy(update={"resolution": resolution})
    planned = plan_for_model(source, out, model.card.bands.radiometry, bands=model.card.bands)
    planned = need_masks(planned, source.data, "This model segments: give it images and masks.")
    tiles = planned.manifest.tiles if isinstance(planned, Store) else planned.jobs
    workload = workload_of([planned], out)._replace(scenes=len(tiles))
    with open_executor(devices, workload) as executor:
        card = model.card.model_copy(update={"footprints": _footprints(model.card, location)})
        store = ensure_store(planned, executor, card.data_fingerprint)
        store = store.with_bands(
            card.find_bands(
                store.manifest.source, store.manifest.bands.names, adapt.bands, adapt.allow_mismatch
            )
        )
        warn_all(check_store(card, store, store.manifest.areas, adapt))
        _check_replaceable(out, store.manifest)
        indices = match_classes(model.card.legend, store.manifest)
        splits, seen = unseen_areas(card, store.manifest, not overlap.allow_overlap)
        scores = score_areas(
            model,
            store,
            splits,
            out,
            config,
            Workers(executor, devices),
            {},
            indices,
            adapt.scaling,
            seen,
        )
    if not scores:
        raise _TrainingDataError(
            f"{store.manifest.source} has no pixel of the model's classes to score. Check that "
            "its mask values are the model's, and that it is not all training data."
        )
    return publish_scores(out, model.card, store, scores, generated=False)


def _check_replaceable(out: str, manifest: Manifest) -> None:
    """Raise if a map would replace another program's file, or one that has been edited."""
    present = uris.list_files(uris.join(out, "predictions"))
    for file in filter(None, (present.get(f"{tile.name}.tif") for tile in manifest.tiles)):
        if not is_ours(tags_of(file.uri)) or is_edited(file.uri):
            raise GeosemiError(f"{file.uri} may hold your work. Move it, or choose another --out.")


def _renumbered(legend: Legend, theirs: Legend) -> bool:
    """Tell whether a name has another value in the data than in the model."""
    known = legend.name_values()
    return any(known.get(class_key(c.name), c.value) != c.value for c in theirs.classes)


def match_classes(legend: Legend, manifest: Manifest) -> dict[int, int]:
    """Return the model's class index for each of the data's mask values."""
    theirs, indices = manifest.legend, legend.indices()
    if manifest.known_by == "value" and not _renumbered(legend, theirs):
        for value in set(legend.values) & set(theirs.ignored):
            raise GeosemiError(
                f"{manifest.source} ignores the mask value {value}, which is a class of the model. "
                "Give --classes the file that the model was trained with."
            )
        for tile in manifest.tiles:
            if tile.labels:
                held = (theirs.merged.get(value, value) for value in tile.labels.counts)
                legend.ignoring(theirs.ignored).check_covers(tile.labels.source, held)
        values = {value: theirs.merged.get(value, value) for value in theirs.indices()}
    else:  # the numbers mean nothing: ingest gave them, or they contradict the names
        by_colour = manifest.known_by == "colour"
        known = legend.colour_values() if by_colour else legend.name_values()
        keys = {c.value: c.colour if by_colour else class_key(c.name) for c in theirs.classes}
        for land_class in theirs.classes:
            if keys[land_class.value] not in known:
                raise GeosemiError(
                    f"{manifest.source} has the class {land_class.name!r}, which the model lacks. "
                    "Give --classes a file with the model's values, that merges or ignores it."
                )
        values = {v: known[keys[theirs.merged.get(v, v)]] for v in theirs.indices()}
    return {value: indices[ours] for value, ours in values.items() if ours in indices}


def _footprints(card: ModelCard, location: str) -> tuple[Footprint, ...]:
    """Return the card's footprints. Up to version 3 it has none, but its run's store may tell."""
    run = location.removesuffix("/model")
    if card.footprints or not uris.find_file(run, RUN_MARKER):
        return card.footprints
    source = DataConfig.parse(RunRecord.read(uris.join(run, RUN_MARKER)).settings)
    with suppress(GeosemiError):  # the store is gone or incomplete
        for store in (source.data and earlier_stores([source], run, card.data_fingerprint)) or ():
            manifest = store.manifest
            assert isinstance(manifest, Manifest)
            trained = footprints_of(manifest, manifest.scorable("labeled"), "train")
            return (*trained, *footprints_of(manifest, manifest.scorable("val"), "val"))
    return ()


def unseen_areas(
    card: ModelCard, manifest: Manifest, by_ground: bool = True
) -> tuple[dict[str, list[Area]], dict[int, Seen]]:
    """Return the areas to score, and the boxes in each tile that the model has seen."""
    splits = {"val": manifest.split("val"), "test": manifest.split("test")}
    if manifest.fingerprint() == card.data_fingerprint:
        return splits, seen_in_own_data(card.footprints, manifest, by_ground)
    if "test" in manifest.held_out:
        logger.info("The data names no test split, so all of its labels are scored, as test.")
        splits = {"val": [], "test": [a for a in manifest.areas if a.split != "unlabeled"]}
    seen = find_seen(card.footprints, manifest.tiles, by_ground)
    if not by_ground:
        warn("Ground that the model was trained on may be scored, as --allow-overlap allows.")
    described = {footprint.checksum for footprint in card.footprints}
    for number, tile in enumerate(manifest.tiles):
        if tile.checksum in card.trained_on and tile.checksum not in described:
            seen[number] = {"train": np.array([tile.box], np.int32)}
    if card.trained_on and not card.footprints:
        warn(
            "The model does not record the ground that it was trained and validated on, so only "
            "exact copies of its training images are left out. Check that the rest is new to it."
        )

    def is_new(area: Area) -> bool:
        trained = seen.get(area.tile, {}).get("train")
        return trained is None or not is_inside(manifest.labelled_boxes(area), trained)

    if touched := seen.keys() & {area.tile for areas in splits.values() for area in areas}:
        warn(
            f"The model has seen labels on {counted(len(touched), 'tile')}. Ground that it was "
            "trained on is left out, and ground that it was validated on is scored as val."
        )
    splits = {name: list(filter(is_new, areas)) for name, areas in splits.items()}
    if not any(area.labelled_pixels for areas in splits.values() for area in areas):
        raise _TrainingDataError(
            f"{manifest.source} has no labelled tile that the model was not trained on. Give "
            "other data, or exactly the data of the training run; or --allow-overlap for other "
            "imagery of the same ground."
        )
    return splits, seen
