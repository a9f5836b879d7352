"""`geosemi evaluate`: score a saved model on labelled data that it did not learn from."""

import os
from collections.abc import Mapping
from typing import Any

from datasets_ingest import uris
from datasets_ingest.errors import GeosemiError, counted
from datasets_ingest.manifest import Area, Manifest
from datasets_ingest.names import RUN_MARKER
from geosemi.inference.model import Model, ModelCard, load_model
from geosemi.inference.sliding import PredictConfig
from geosemi.settings import DataConfig, DeviceConfig, parse_settings
from geosemi.workflows import places
from geosemi.workflows.files import check_outputs
from geosemi.workflows.ingest import check_data, data_session, finish_data, need_masks
from geosemi.workflows.patches.evaluate import evaluate_classifier
from geosemi.workflows.report import Metrics
from geosemi.workflows.result import Result
from geosemi.workflows.scoring import publish_scores, score_areas
from geosemi.workflows.terminal import Terminal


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
    source, config, devices = parse_settings(
        settings, DataConfig, PredictConfig, DeviceConfig, where=" for a segmentation model"
    )
    checked = check_data(source, places.store_for(source.data, out))
    checked = need_masks(checked, source.data, "This model segments: give it images and masks.")
    with data_session(checked, out, terminal):
        store = finish_data(checked, terminal)
        _check_fits(model.card, store.manifest, terminal)
        splits = unseen_areas(model.card, store.manifest, terminal)
        scores = score_areas(model, store, splits, out, config, devices, terminal)
    return publish_scores(out, model.card, store, scores, generated=False)


def _check_fits(card: ModelCard, manifest: Manifest, terminal: Terminal) -> None:
    bands = manifest.bands
    for warning in card.check_imagery(
        manifest.source, bands.names, bands.dtype, manifest.resolution
    ):
        terminal.say(warning)
    for value in set(card.legend.values) & set(manifest.legend.ignored):
        raise GeosemiError(
            f"{manifest.source} ignores the mask value {value}, which is a class of the model. "
            "Give --classes the file that the model was trained with."
        )
    legend = card.legend.ignoring(manifest.legend.ignored)
    for tile in manifest.tiles:
        if tile.labels:
            legend.check_covers(tile.labels.source, tile.labels.counts)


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
