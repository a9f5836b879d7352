"""`geosemi evaluate`: score a saved model on labelled data that it did not learn from."""

import os
from collections.abc import Mapping
from typing import Any

from datasets_ingest.errors import GeosemiError, counted
from datasets_ingest.schema.file_names import RUN_MARKER
from datasets_ingest.schema.legend import Legend, class_key
from datasets_ingest.schema.manifest import Area, Manifest
from datasets_ingest.storage import uris
from datasets_ingest.stores.scenes import Store
from geosemi.artifacts import paths
from geosemi.artifacts.guards import check_outputs
from geosemi.artifacts.metrics_file import Metrics
from geosemi.artifacts.result import Result
from geosemi.console import Terminal
from geosemi.engine.data import data_session, ensure_store, need_masks, plan_store, store_format
from geosemi.inference.input_checks import statistics_warnings, wanted_resolution
from geosemi.inference.loading import load_model
from geosemi.inference.segmentation.model import Model, ModelCard
from geosemi.inference.segmentation.sliding_window import PredictConfig
from geosemi.settings import DataConfig, DeviceConfig, InputAdaptConfig, parse_settings
from geosemi.tasks.classification.evaluate import evaluate_classifier
from geosemi.tasks.segmentation.scoring import publish_scores, score_areas


def evaluate(model: uris.Location, *, out: uris.Location, **settings: Any) -> Result:
    """Write metrics.json, figures and predictions to `out`. `settings` are the command's flags."""
    terminal, folder = Terminal(), uris.resolve(out)
    settings["data"] = settings.get("data") or os.environ.get("GEOSEMI_DATA")
    if not settings["data"]:
        raise GeosemiError("There is nothing to score on. Give --data, or set GEOSEMI_DATA.")
    check_outputs(folder)
    if RUN_MARKER in uris.list_files(folder):
        raise GeosemiError(f"{folder} holds a training run and its scores. Choose another --out.")
    loaded = load_model(model)
    metrics = (
        _evaluate_segmenter(loaded, folder, settings, terminal)
        if isinstance(loaded, Model)
        else evaluate_classifier(loaded, folder, settings, terminal)
    )
    terminal.say(f"\n{metrics.table()}\n\nScores, figures and predictions are in {folder}")
    return Result(folder, metrics.model_dump(mode="json"))


def _evaluate_segmenter(
    model: Model, out: str, settings: Mapping[str, Any], terminal: Terminal
) -> Metrics:
    source, config, fit, devices = parse_settings(
        settings,
        DataConfig,
        PredictConfig,
        InputAdaptConfig,
        DeviceConfig,
        where=" for a segmentation model",
    )
    if resolution := wanted_resolution(fit.resample, model.card.resolution):
        if source.resolution or store_format(source.data):
            raise GeosemiError("--resample takes raw files, and no --resolution. Leave it out.")
        source = source.model_copy(update={"resolution": resolution})
    checked = plan_store(source, paths.store_for(source.data, out, source))
    checked = need_masks(checked, source.data, "This model segments: give it images and masks.")
    with data_session(checked, out, terminal):
        store = ensure_store(checked, terminal)
        _check_fits(model.card, store, fit.gain, terminal)
        indices = match_classes(model.card.legend, store.manifest)
        splits = unseen_areas(model.card, store.manifest, terminal)
        scores = score_areas(
            model, store, splits, out, config, devices, terminal, indices=indices, gain=fit.gain
        )
    return publish_scores(out, model.card, store, scores, generated=False)


def _check_fits(card: ModelCard, store: Store, gain: float | None, terminal: Terminal) -> None:
    manifest, dtype = store.manifest, card.bands.dtype if gain else store.manifest.bands.dtype
    warnings = card.check_imagery(manifest.source, manifest.bands.names, dtype, manifest.resolution)
    terminal.warn(warnings + statistics_warnings(manifest.source, manifest.bands, card.bands, gain))


def match_classes(legend: Legend, manifest: Manifest) -> dict[int, int]:
    """The model's class index for each of the data's mask values."""
    theirs, indices = manifest.legend, legend.indices()
    if manifest.known_by == "value":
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
    else:  # ingest has numbered them, and would number other data otherwise
        by_colour = manifest.known_by == "colour"
        known = legend.colour_values() if by_colour else legend.name_values()
        keys = {c.value: c.colour if by_colour else class_key(c.name) for c in theirs.classes}
        for land_class in theirs.classes:
            if keys[land_class.value] not in known:
                raise GeosemiError(
                    f"{manifest.source} has the class {land_class.name!r}, which the model lacks. "
                    "Give --classes a file with the model's values, that merges or ignores it."
                )
        values = {value: known[key] for value, key in keys.items()}
    return {value: indices[ours] for value, ours in values.items() if ours in indices}


def unseen_areas(card: ModelCard, manifest: Manifest, terminal: Terminal) -> dict[str, list[Area]]:
    splits = {"val": manifest.split("val"), "test": manifest.split("test")}
    if manifest.fingerprint() == card.data_fingerprint:
        return splits
    if "test" in manifest.held_out:
        terminal.say("The data names no test split, so all of its labels are scored, as test.")
        splits = {"val": [], "test": [a for a in manifest.areas if a.split != "unlabeled"]}
    seen = {i for i, tile in enumerate(manifest.tiles) if tile.checksum in card.trained_on}
    if left_out := seen & {area.tile for areas in splits.values() for area in areas}:
        terminal.say(f"Leaving out {counted(len(left_out), 'tile')} that the model was trained on.")
    splits = {name: [a for a in areas if a.tile not in seen] for name, areas in splits.items()}
    if not any(area.labelled_pixels for areas in splits.values() for area in areas):
        raise GeosemiError(
            f"{manifest.source} has no labelled tile that the model was not trained on. Give "
            "other data, or exactly the data of the training run."
        )
    return splits
