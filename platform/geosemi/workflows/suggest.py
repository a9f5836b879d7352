"""`geosemi suggest`: well-spaced points to label first, or next."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from datasets_ingest.errors import GeosemiError, warn, warn_all
from datasets_ingest.labels.geopackage import check_new_geopackage, write_points
from datasets_ingest.labels.vectors import IMAGE_FIELD, SUGGESTED_CLASS, SUGGESTED_RANK
from datasets_ingest.rasters.ground import as_crs
from datasets_ingest.schema.file_names import RUN_MARKER, folded
from datasets_ingest.storage import uris
from geosemi.artifacts.guards import find_images, uris_of
from geosemi.engine.module_pass import Workers
from geosemi.inference.loading import load_model
from geosemi.inference.model_files import CARD
from geosemi.inference.segmentation.model import Model
from geosemi.labelling.features import load_probe
from geosemi.labelling.first_points import MOST_POINTS, first_points
from geosemi.labelling.imagery import IMAGERY_SETTINGS, Imagery
from geosemi.labelling.placing import Placer
from geosemi.runtime.executor import Workload, open_executor
from geosemi.runtime.scope import command_scope
from geosemi.settings import (
    DataConfig,
    DeviceConfig,
    InputAdaptConfig,
    Seed,
    Settings,
    WeightsConfig,
    by_key,
    parse_settings,
)
from geosemi.tasks.segmentation.inputs import Inspector, prepare_images
from geosemi.tasks.segmentation.suggestions import choose_points, find_candidates

logger = logging.getLogger(__name__)

_WITHOUT_A_MODEL = {"resolution", *WeightsConfig.fields()}


class SuggestConfig(Settings):
    HELP_GROUP = "Suggested points"

    points: PositiveInt = 50
    """Number of points."""
    spacing: NonNegativeFloat | None = None
    """Least distance between them, in metres. Default: a quarter of that of an even grid."""
    megapixels: PositiveFloat = 16
    """Maximum imagery to look at. Of more, random windows are taken."""
    resolution: PositiveFloat | None = None
    """Without a model: resample the imagery to this many metres per pixel."""
    seed: Seed = 0
    """Seed of the sampling."""


@command_scope()
def suggest(*inputs: uris.Location, out: uris.Location, **settings: Any) -> str:
    """Choose points to label, with an empty field `class`.

    With a model they are uncertain and diverse. Without one, they are typical of the imagery.

    Args:
        *inputs: Rasters, satellite products, or folders of them. A run's folder, or its `model/`,
            may come first.
        out: A new GeoPackage.
        **settings: The flags of `geosemi suggest`, such as `points=50`.

    Returns:
        The GeoPackage's URI.
    """
    parts = SuggestConfig, InputAdaptConfig, DeviceConfig, WeightsConfig
    config, adapt, devices, weights = parse_settings(settings, *parts)
    target, sources = check_new_geopackage(out), [*dict.fromkeys(map(uris.resolve, inputs))]
    marks = (CARD, f"model/{CARD}", RUN_MARKER)
    has_model = any(uris.find_file(first, mark) for first in sources[:1] for mark in marks)
    idle = _WITHOUT_A_MODEL if has_model else InputAdaptConfig.fields().keys() - IMAGERY_SETTINGS
    for key, value in by_key(settings).items():
        if key in idle and value is not None:
            raise GeosemiError(
                f"The setting {key} has no effect with{'' if has_model else 'out'} a model. "
                "Leave it out."
            )
    if has_model:
        count = _next_points(sources[0], sources[1:], target, config, adapt, devices)
    else:
        count = _first_points(sources, target, config, adapt, devices, weights)
    if count < config.points:
        warn(f"Only {count} points fit. Lower --spacing, or give more imagery.")
    then = "train again with one more --labels for" if has_model else "train with --labels for"
    logger.info(
        f"Wrote {count} points to {target}\nFill in `{SUGGESTED_CLASS}` with `geosemi label` or in "
        f"QGIS, and {then} this file."
    )
    return target


def _first_points(
    sources: Sequence[str],
    target: str,
    config: SuggestConfig,
    adapt: InputAdaptConfig,
    devices: DeviceConfig,
    weights: WeightsConfig,
) -> int:
    if config.points > MOST_POINTS:
        raise GeosemiError(
            f"--points is {config.points:,}, but without a model the limit is {MOST_POINTS:,}. "
            "Label those, train, and ask the model for more."
        )
    reading = DataConfig.parse(adapt.model_dump() | {"resolution": config.resolution})
    imagery = Imagery(sources, reading)
    probe = load_probe(imagery, weights.weights) if weights.pretrained else None
    with open_executor(devices, Workload(uris_of(s.source for s in imagery.scenes))) as executor:
        how = config.points, config.spacing, config.megapixels, config.seed
        points, scenes = first_points(imagery, probe, *how, Workers(executor, devices))
    columns = _columns(len(points))
    if not imagery.is_georeferenced:
        columns[IMAGE_FIELD] = [imagery.scenes[scene].name for scene in scenes]
    names = imagery.legend.names if imagery.legend else []
    choices = {SUGGESTED_CLASS: {name: name for name in names}} if names else {}
    write_points(target, as_crs(Placer(imagery).crs), points, columns, choices)
    return len(points)


def _columns(count: int) -> dict[str, list[Any]]:
    return {SUGGESTED_RANK: list(range(1, count + 1)), SUGGESTED_CLASS: [None] * count}


def _next_points(
    model: str,
    inputs: Sequence[str],
    target: str,
    config: SuggestConfig,
    adapt: InputAdaptConfig,
    devices: DeviceConfig,
) -> int:
    loaded = load_model(model)
    if not isinstance(loaded, Model):
        raise GeosemiError(f"{model} is a classifier. This command takes a segmentation model.")
    images = prepare_images(find_images(inputs, target), loaded.card, adapt)
    scenes = uris.map_requests(Inspector(loaded, adapt), images)
    for scene in scenes:
        if not scene.grid.is_georeferenced:
            raise GeosemiError(
                f"{scene.image.uri} has no georeferencing to place points by. Add it."
            )
    warn_all([warning for scene in scenes for warning in scene.warnings])

    with open_executor(devices, Workload(uris_of(images))) as executor:
        found = find_candidates(
            loaded, scenes, config.megapixels, config.seed, Workers(executor, devices)
        )
    chosen = choose_points(found, config.points, config.spacing, config.seed)

    # The labels must be of the kind that the model learnt from: names, if ingest numbered those.
    legend, count = loaded.card.legend, len(loaded.card.legend.classes)
    are_names = legend.values == list(range(1, count + 1)) and legend.names == sorted(
        legend.names, key=folded
    )
    are_names &= any(c.name != f"class {c.value}" for c in legend.classes)
    are_names = loaded.card.known_by == "name" if loaded.card.known_by else are_names
    choices = {c.name: c.name if are_names else str(c.value) for c in legend.classes}
    uncertainty = np.round(found.uncertainty[chosen].astype(float), 3).tolist()
    columns = _columns(len(chosen)) | {"uncertainty": uncertainty}
    write_points(target, found.crs, found.points[chosen], columns, {SUGGESTED_CLASS: choices})
    return len(chosen)
