"""`geosemi suggest`: uncertain, diverse and well-spaced points to label next."""

import logging
from typing import Any

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from datasets_ingest.errors import GeosemiError, warn, warn_all
from datasets_ingest.labels.geopackage import check_new_geopackage, write_points
from datasets_ingest.labels.vectors import SUGGESTED_CLASS, SUGGESTED_RANK
from datasets_ingest.schema.file_names import folded
from datasets_ingest.storage import uris
from geosemi.artifacts.guards import find_images, uris_of
from geosemi.engine.module_pass import Workers
from geosemi.inference.loading import load_model
from geosemi.inference.segmentation.model import Model
from geosemi.runtime.executor import Workload, open_executor
from geosemi.runtime.scope import command_scope
from geosemi.settings import DeviceConfig, InputAdaptConfig, Seed, Settings, parse_settings
from geosemi.tasks.segmentation.inputs import Inspector, prepare_images
from geosemi.tasks.segmentation.suggestions import choose_points, find_candidates

logger = logging.getLogger(__name__)


class SuggestConfig(Settings):
    HELP_GROUP = "Suggested points"

    points: PositiveInt = 50
    """Number of points."""
    spacing: NonNegativeFloat | None = None
    """Least distance between them, in metres. Default: a quarter of that of an even grid."""
    megapixels: PositiveFloat = 16
    """Maximum imagery to run the model on. Of more, random windows are taken."""
    seed: Seed = 0
    """Seed of the sampling."""


@command_scope()
def suggest(
    model: uris.Location, *inputs: uris.Location, out: uris.Location, **settings: Any
) -> str:
    """Choose uncertain and diverse points to label next, with an empty field `class`.

    Args:
        model: A run's folder, or its `model/`.
        *inputs: Rasters, satellite products, or folders of them.
        out: A new GeoPackage.
        **settings: The flags of `geosemi suggest`, such as `points=50`.

    Returns:
        The GeoPackage's URI.
    """
    config, adapt, devices = parse_settings(settings, SuggestConfig, InputAdaptConfig, DeviceConfig)
    target, loaded = check_new_geopackage(out), load_model(model)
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
    if len(chosen) < config.points:
        warn(f"Only {len(chosen)} points fit. Lower --spacing, or give more imagery.")

    # The labels must be of the kind that the model learnt from: names, if ingest numbered those.
    legend, count = loaded.card.legend, len(loaded.card.legend.classes)
    are_names = legend.values == list(range(1, count + 1)) and legend.names == sorted(
        legend.names, key=folded
    )
    are_names &= any(c.name != f"class {c.value}" for c in legend.classes)
    are_names = loaded.card.known_by == "name" if loaded.card.known_by else are_names
    choices = {c.name: c.name if are_names else str(c.value) for c in legend.classes}
    columns = {
        SUGGESTED_RANK: list(range(1, len(chosen) + 1)),
        SUGGESTED_CLASS: [None] * len(chosen),
        "uncertainty": np.round(found.uncertainty[chosen].astype(float), 3).tolist(),
    }
    write_points(target, found.crs, found.points[chosen], columns, {SUGGESTED_CLASS: choices})
    logger.info(
        f"Wrote {len(chosen)} points to {target}\nFill in `{SUGGESTED_CLASS}`, and train again "
        "with one more --labels for this file."
    )
    return target
