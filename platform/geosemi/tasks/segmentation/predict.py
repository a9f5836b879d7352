"""`geosemi predict` for a segmentation model."""

import logging
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from pydantic import NonNegativeFloat

from datasets_ingest.errors import GeosemiError, warn, warn_all
from datasets_ingest.rasters.imagery import ImageSource
from datasets_ingest.rasters.pixel_areas import pixel_areas
from datasets_ingest.schema.file_names import unique_names
from datasets_ingest.storage import uris
from geosemi.artifacts.guards import check_outputs, uris_of
from geosemi.artifacts.map_dir import MapDir, model_digest, origin
from geosemi.inference.outputs.cog import SOFTWARE
from geosemi.inference.outputs.mosaic import check_mosaic, write_mosaic
from geosemi.inference.outputs.polygons import check_polygons
from geosemi.inference.outputs.sieve import LONGEST_SPECK
from geosemi.inference.segmentation.model import Model
from geosemi.inference.segmentation.scenes import MapJob
from geosemi.inference.segmentation.sliding_window import PredictConfig
from geosemi.runtime.executor import Workload, open_executor
from geosemi.settings import DeviceConfig, InputAdaptConfig, Settings, parse_settings
from geosemi.tasks.segmentation.batch_inference import map_scenes
from geosemi.tasks.segmentation.inputs import (
    InputScene,
    find_contexts,
    inspect_scene,
    prepare_images,
)

logger = logging.getLogger(__name__)


class OutputConfig(Settings):
    HELP_GROUP = "Prediction"

    mosaic: bool = False
    """Also write mosaic.vrt: one layer over all the maps."""
    polygons: bool = False
    """Also write NAME.gpkg: the map as polygons, with their class and area."""
    min_area: NonNegativeFloat = 0
    """Minimum mapping unit in square metres. Smaller patches join their largest neighbour."""
    dissimilarity: bool = False
    """Also write NAME.dissimilarity.tif. Above 100, the imagery is unlike anything labelled."""


def segment_files(
    model: Model, images: Sequence[ImageSource], out: str, settings: Mapping[str, Any]
) -> list[str]:
    """Write each image's map to `out` unless it is up to date, and return the maps' URIs."""
    parts = (PredictConfig, InputAdaptConfig, OutputConfig, DeviceConfig)
    config, adapt, outputs, devices = parse_settings(
        settings, *parts, where=" for a segmentation model"
    )
    card, folder = model.card, MapDir(out)
    if outputs.dissimilarity and not card.applicability:
        raise GeosemiError(
            "The model has no record of its labelled imagery. Train it again, or leave "
            "--dissimilarity out."
        )
    images = prepare_images(images, card, adapt)
    names = unique_names([image.uri for image in images])
    stems = {image: uris.join(out, name) for image, name in zip(images, names, strict=True)}
    scenes = folder.inspect(partial(_inspect, model, adapt, outputs), images)

    made_by = model_digest(card, model.network, config, adapt, outputs)
    reach = (config.predict_window or card.window) + LONGEST_SPECK * bool(outputs.min_area)
    contexts, jobs = find_contexts(list(scenes.values()), reach), list[MapJob]()
    for image, scene in scenes.items():
        stem, context = stems[image], contexts.get(image)
        neighbours = [neighbour for neighbour, _ in context.neighbours] if context else []
        job = scene.job._replace(
            map=f"{stem}.tif",
            confidence=f"{stem}.confidence.tif" if config.confidence else None,
            dissimilarity=f"{stem}.dissimilarity.tif" if outputs.dissimilarity else None,
            polygons=f"{stem}.gpkg" if outputs.polygons else None,
            least_pixels=_least_pixels(scene, outputs.min_area),
            context=context,
            origin=origin(made_by, image, *neighbours),
        )
        jobs.append(job)
    check_outputs(out, uris_of(images), [uri for job in jobs for uri in job.rasters], SOFTWARE)
    uris.map_reads(out, check_polygons, [job.polygons for job in jobs if job.polygons])
    if outputs.mosaic:
        check_mosaic(out)

    if pending := folder.pending(jobs):
        waiting = {job.image for job in pending}
        warn_all([w for image, scene in scenes.items() if image in waiting for w in scene.warnings])
        if config.confidence and not card.temperature:
            warn("The model was not calibrated on validation data, so its confidence may be off.")
        with open_executor(devices, Workload(uris_of(scenes), [out], len(pending))) as executor:
            map_scenes(model, pending, config, devices, executor, on_error=folder.on_error)
    if outputs.mosaic and (maps := [str(j.map) for j in jobs if j.image not in folder.failed]):
        logger.info(f"Wrote {write_mosaic(out, maps, card.legend)}")
    folder.finish(len(images))
    if pending:
        logger.info(
            f"Wrote {pending[0].map if len(pending) == 1 else f'{len(pending)} maps to {out}'}"
        )
    return [str(job.map) for job in jobs]


def _inspect(
    model: Model, adapt: InputAdaptConfig, outputs: OutputConfig, image: ImageSource
) -> InputScene:
    scene = inspect_scene(image, model.card, adapt)
    needs_ground = [k for k in ("mosaic", "polygons", "min_area") if getattr(outputs, k)]
    if needs_ground and not scene.grid.is_georeferenced:
        flag = needs_ground[0].replace("_", "-")
        raise GeosemiError(f"{image.uri} has no georeferencing. Add it, or leave --{flag} out.")
    return scene


def _least_pixels(scene: InputScene, square_metres: float) -> int:
    if not square_metres:
        return 0
    box = scene.grid.box
    centre = scene.grid.part(box.square_around(box.height // 2, box.width // 2, 1))
    # A tolerance, since a projection's scale would otherwise make 100 pixels of 10 m under 1 ha.
    return int(-(-0.995 * square_metres // pixel_areas(centre).item()))
