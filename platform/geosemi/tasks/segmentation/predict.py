"""`geosemi predict` for a segmentation model."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import compress
from typing import Annotated, Any

from pydantic import BeforeValidator

from datasets_ingest.errors import GeosemiError, warn_all
from datasets_ingest.rasters.ground import Grid
from datasets_ingest.rasters.imagery import open_image
from datasets_ingest.rasters.neighbours import Placed, find_contexts
from datasets_ingest.rasters.provenance import SOFTWARE
from datasets_ingest.rasters.sources import ImageSource
from datasets_ingest.schema.file_names import unique_names
from datasets_ingest.schema.manifest import digest
from datasets_ingest.sources.areas import read_area
from datasets_ingest.storage import uris
from geosemi.artifacts.guards import check_outputs, find_images, uris_of
from geosemi.artifacts.map_dir import MapDir, model_digest, source_of
from geosemi.artifacts.mosaic_plan import plan_mosaic
from geosemi.engine.module_pass import Workers
from geosemi.inference.outputs.cog import Provenance
from geosemi.inference.outputs.cutline import Cutline
from geosemi.inference.outputs.sieve import LONGEST_SPECK, pixels_for
from geosemi.inference.segmentation.model import Model, ModelCard
from geosemi.inference.segmentation.scenes import MapJob
from geosemi.inference.segmentation.sliding_window import PredictConfig
from geosemi.runtime.executor import Workload, open_executor
from geosemi.settings import (
    DeviceConfig,
    InputAdaptConfig,
    OverwriteConfig,
    PolygonsConfig,
    ProbabilitiesConfig,
    Uri,
    parse_settings,
)
from geosemi.tasks.segmentation.batch_inference import map_scenes
from geosemi.tasks.segmentation.inputs import (
    InputScene,
    Inspector,
    prepare_images,
)

logger = logging.getLogger(__name__)


def as_area(value: Any) -> str:
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)


class OutputConfig(PolygonsConfig, ProbabilitiesConfig, OverwriteConfig):
    HELP_GROUP = "Prediction"

    mosaic: bool = False
    """Also write mosaic.vrt: one layer over all the maps."""
    allow_overlap: bool = False
    """Let the mosaic have maps that mostly overlap. Later ones lie on top."""
    aoi: Annotated[str, BeforeValidator(as_area)] | None = None
    """Map only this area: a file of polygons, or WEST,SOUTH,EAST,NORTH in degrees."""
    dissimilarity: bool = False
    """Also write NAME.dissimilarity.tif. Above 100, the imagery is unlike anything labelled."""

    match_to: Uri | None = None
    """An image like those that the model was trained on. Each band of a scene first gets that
    image's median and spread, which helps with another season or sensor."""


def segment_files(
    model: Model, images: Sequence[ImageSource], out: str, settings: Mapping[str, Any]
) -> list[str]:
    """Write each image's map to `out` unless it is up to date, and return the maps' URIs."""
    parts = (PredictConfig, InputAdaptConfig, OutputConfig, DeviceConfig)
    config, adapt, outputs, devices = parse_settings(
        settings, *parts, where=" for a segmentation model"
    )
    card, folder = model.card, MapDir(out, outputs.overwrite)
    if outputs.dissimilarity and not card.applicability:
        raise GeosemiError(
            "The model has no record of its labelled imagery. Train it again, or leave "
            "--dissimilarity out."
        )
    images = prepare_images(images, card, adapt)
    names = unique_names([image.uri for image in images])
    stems = {image: uris.join(out, name) for image, name in zip(images, names, strict=True)}
    if area := read_area(outputs.aoi) if outputs.aoi else None:
        images = _touching(images, area, outputs.aoi)
    inspector = Inspector(model, adapt, _match_target(card, adapt, outputs, out))
    uncalibrated = [
        "The model was not calibrated on validation data, so its confidence may be off."
    ]
    uncalibrated *= (config.confidence or outputs.probabilities) and not card.temperature
    scenes = folder.inspect(partial(_inspect, inspector, outputs), images)
    common = Provenance(model=(model.location, card.identity()), samples=card.samples)

    made_by = model_digest(card, model.network, config, adapt, outputs)
    reach = (config.predict_window or card.window) + LONGEST_SPECK * bool(outputs.min_area)
    placed = [Placed(s.image, s.grid, s.kind) for s in scenes.values()]
    contexts, jobs = find_contexts(placed, reach), list[MapJob]()
    cutlines = {i: Cutline.of(area, s.grid) if area else None for i, s in scenes.items()}
    for image, scene in scenes.items():
        stem, context = stems[image], contexts.get(image)
        neighbours = [neighbour for neighbour, _ in context.neighbours] if context else []
        job = MapJob(
            scene.input,
            map=f"{stem}.tif",
            confidence=f"{stem}.confidence.tif" if config.confidence else None,
            dissimilarity=f"{stem}.dissimilarity.tif" if outputs.dissimilarity else None,
            probabilities=f"{stem}.probabilities.tif" if outputs.probabilities else None,
            polygons=f"{stem}.gpkg" if outputs.polygons else None,
            least_pixels=pixels_for(image.uri, scene.grid, outputs.min_area, False),
            context=context,
            cutline=cutlines[image],
            provenance=common._replace(
                origin=digest(
                    made_by, image, scene.input.scaling, *neighbours, *[area.wkt] if area else ()
                ),
                source=source_of(image, scene.checksum),
                warnings=(*scene.warnings, *uncalibrated),
            ),
        )
        jobs.append(job)
    check_outputs(out, uris_of(images), [uri for job in jobs for uri in job.rasters], SOFTWARE)
    pending = folder.pending(jobs, card.legend)
    grids = {
        str(j.map): j.cutline.grid if j.cutline else s.grid
        for j, s in zip(jobs, scenes.values(), strict=True)
        if s.image not in folder.failed
    }
    mosaic = plan_mosaic(folder, grids, outputs.mosaic, outputs.allow_overlap, outputs.overwrite)
    warn_all([warning for job in jobs for warning in job.provenance.warnings])
    if pending:
        folder.remove_stale(pending)
        mosaic.remove_earlier()
        with open_executor(devices, Workload(uris_of(scenes), [out], len(pending))) as executor:
            workers = Workers(executor, devices)
            extents = [grids[str(job.map)].box for job in pending]
            map_scenes(model, pending, config, workers, on_error=folder.on_error, extents=extents)
    if pending or outputs.mosaic:
        mosaic.write(card.legend)
    folder.finish(len(images))
    if pending:
        logger.info(
            f"Wrote {pending[0].map if len(pending) == 1 else f'{len(pending)} maps to {out}'}"
        )
    return [str(job.map) for job in jobs]


def _match_target(
    card: ModelCard, adapt: InputAdaptConfig, outputs: OutputConfig, out: str
) -> ImageSource | None:
    if not outputs.match_to:
        return None
    if adapt.scaling:
        raise GeosemiError("--match-to sets the scale and the offset. Leave those flags out.")
    found = prepare_images(find_images([outputs.match_to], out), card, InputAdaptConfig())
    if len(found) > 1:
        raise GeosemiError(f"{outputs.match_to} holds {len(found)} images. Give --match-to one.")
    return found[0]


def _inspect(inspector: Inspector, outputs: OutputConfig, image: ImageSource) -> InputScene:
    scene = inspector(image)
    if (outputs.mosaic or outputs.aoi) and not scene.grid.is_georeferenced:
        flag = "mosaic" if outputs.mosaic else "aoi"
        raise GeosemiError(f"{image.uri} has no georeferencing. Add it, or leave --{flag} out.")
    pixels_for(image.uri, scene.grid, outputs.min_area, outputs.polygons)
    return scene


def _touching(images: Sequence[ImageSource], area: Any, aoi: str) -> list[ImageSource]:
    """Select the images that show some of the area, before any is judged."""

    def touches(image: ImageSource) -> bool:
        with suppress(GeosemiError), open_image(image) as reader:  # its inspection tells the cause
            grid = Grid.of(reader.dataset)
            return not grid.is_georeferenced or bool(Cutline.of(area, grid))
        return True

    if not (found := [*compress(images, uris.map_requests(touches, images))]):
        raise GeosemiError(f"--aoi {aoi} lies on no input, such as {images[0].uri}. Check its CRS.")
    return found
