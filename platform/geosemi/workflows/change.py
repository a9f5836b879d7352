"""`geosemi change`: a map of what has changed between two dates."""

import logging
import tempfile
from typing import Any

from datasets_ingest.errors import GeosemiError, kept_warnings
from datasets_ingest.layouts import IngestOptions
from datasets_ingest.schema.manifest import Bands, digest
from datasets_ingest.storage import uris
from geosemi.artifacts.guards import uris_of
from geosemi.artifacts.result import Result
from geosemi.artifacts.staging import as_file, as_files, read_like
from geosemi.changes import outputs
from geosemi.changes.inputs import model_pair, plain_pair, telling_bands
from geosemi.changes.learning import labels_of, learn
from geosemi.changes.mapping import map_pair
from geosemi.changes.radiometry import Comparison
from geosemi.changes.rules import ByModel, ByThreshold, Rule
from geosemi.changes.survey import aligned
from geosemi.engine.module_pass import Workers
from geosemi.inference.arrays import is_xarray
from geosemi.inference.loading import load_model
from geosemi.inference.outputs.cog import Provenance
from geosemi.inference.outputs.sieve import pixels_for
from geosemi.inference.segmentation.model import Model
from geosemi.reports.pages import REPORT
from geosemi.reports.tables import as_markdown
from geosemi.runtime.executor import Workload, open_executor
from geosemi.runtime.scope import command_scope
from geosemi.settings import (
    DataConfig,
    DeviceConfig,
    InputAdaptConfig,
    OverwriteConfig,
    PolygonsConfig,
    Uri,
    by_key,
    parse_settings,
    reject_unknown,
)

logger = logging.getLogger(__name__)

OF_LABELS = (
    "classes",
    "class_field",
    "labels_crs",
    "line_width",
    "point_radius",
    "outside_polygons",
)
_OF_MODELS = ("scale", "offset", "resample", "layer")
_SHOWN, _ROWS_WORTH_A_WORKER = 20, 4096


class ChangeConfig(PolygonsConfig, OverwriteConfig):
    HELP_GROUP = "Prediction"

    model: Uri | None = None
    """A segmentation run, or its model/. The map then has transitions from class to class."""


def _parsed(settings: dict[str, Any]) -> list[Any]:
    parts = (ChangeConfig, InputAdaptConfig, DeviceConfig)
    known = ["labels", *OF_LABELS, *(key for part in parts for key in part.fields())]
    reject_unknown(given := by_key({k: v for k, v in settings.items() if v is not None}), known)
    if {"labels", "model"} <= given.keys():
        raise GeosemiError("--labels and --model are two ways to find change. Give one.")
    for needed, keys in (("labels", OF_LABELS), ("model", _OF_MODELS)):
        for key in (key for key in keys if given.get(key) and needed not in given):
            raise GeosemiError(f"--{key.replace('_', '-')} goes with --{needed}. Leave it out.")
    return parse_settings(given, *parts, DataConfig)


@command_scope()
def change(before: Any, after: Any, *, out: uris.Location | None = None, **settings: Any) -> Any:
    """Map the change between two dates: with no labels, from `labels`, or with a `model`.

    Args:
        before: The first date: a raster, a product, a folder of tiles, or an xarray object.
        after: The second date, on any grid.
        out: The folder for `change.tif`, `transitions.csv` and `report.html`. For xarray objects,
            it may be left out.
        **settings: The flags of `geosemi change`, such as `labels="points.gpkg"`.

    Returns:
        A `Result` with the content of `change.json`. If `before` is an xarray object, the map, as a
        DataArray.
    """
    if not (out or is_xarray(before)):
        raise GeosemiError("Give `out`, the folder for the map.")
    with tempfile.TemporaryDirectory(prefix="geosemi-") as scratch:
        folder = uris.resolve(out or f"{scratch}/change")
        sources = [uris.resolve(as_file(date, out, scratch)) for date in (before, after)]
        source = digest(*(uri.removeprefix(scratch) for uri in sources))
        result = _change(sources, source, folder, *_parsed(as_files(settings, out)))
        if is_xarray(before):
            return read_like(uris.join(folder, outputs.MAP), before)
    return Result(folder, result.model_dump(mode="json"))


def _change(
    sources: list[str],
    source: str,
    out: str,
    config: ChangeConfig,
    adapt: InputAdaptConfig,
    devices: DeviceConfig,
    data: DataConfig,
) -> outputs.Change:
    if sources[0] == sources[1]:
        raise GeosemiError(f"{sources[0]} is given twice. Give two dates.")
    model, provenance = load_model(config.model) if config.model else None, Provenance()
    if model is not None and not isinstance(model, Model):
        raise GeosemiError(f"{config.model} is a classifier. Give --model a segmentation model.")
    pair, known = (
        model_pair(sources, model, adapt, out) if model else (plain_pair(sources, adapt), 0)
    )
    images: list[Any] = [scene.source for scene, _ in (*pair.before, *pair.after)]
    outputs.claim(out, uris_of(images), (source,), config.overwrite)
    least_pixels = pixels_for(sources[0], pair.grid, config.min_area, config.polygons)
    options = IngestOptions(**data.model_dump(include={"labels", *OF_LABELS} - {"classes"}))
    labels = labels_of(pair, options, data.classes) if data.labels else None

    pair, windows = aligned(pair, adapt.allow_mismatch)
    names = pair.band_names
    comparison = Comparison.of(windows, telling_bands(names) if model else range(len(names)))
    rule: Rule = ByThreshold()
    if labels:
        with pair.open() as reader:
            rule = learn(reader, comparison, windows, labels)
        provenance = Provenance(samples=labels.samples)
    if model:
        rule = ByModel(comparison, model, known)
        provenance = Provenance(
            model=(model.location, model.card.identity()), samples=model.card.samples
        )
    mean, std = (tuple(own[0].ravel().tolist()) for own in (comparison.mean, comparison.std))
    view = Bands(names=names, dtype="float32", mean=mean, std=std).view

    shares = -(-pair.grid.box.height // _ROWS_WORTH_A_WORKER)
    with open_executor(devices, Workload(uris_of(images), [], shares)) as executor:
        mapped = map_pair(pair, comparison, rule, (3 * view)[:3], Workers(executor, devices))
    origin = digest(images, config, adapt, data)
    provenance = provenance._replace(origin=origin, source=(source,), warnings=kept_warnings())
    method = "model" if model else "labels" if labels else "threshold"
    result = outputs.write_change(
        out,
        pair,
        mapped,
        rule.kinds(mapped.pixels),
        method,
        provenance,
        least_pixels,
        config.polygons,
    )
    _show(result, out)
    return result


def _show(result: outputs.Change, out: str) -> None:
    largest = sorted(result.transitions, key=lambda row: -row.pixels)[:_SHOWN]
    rows = [
        [r.name, "" if r.area_ha is None else f"{r.area_ha:,.1f}", f"{r.pixels:,}"]
        for r in largest
        if r.pixels
    ]
    logger.info(
        f"\n{as_markdown(['Class', 'Mapped, ha', 'Pixels'], rows)}\n\nThese count the map's errors "
        "too. `geosemi sample` and `geosemi assess` give areas with intervals.\n"
    )
    for label, name in (("Map", outputs.MAP), ("Areas", outputs.TABLE), ("Report", REPORT)):
        logger.info(f"{label:<9}{uris.join(out, name)}")
