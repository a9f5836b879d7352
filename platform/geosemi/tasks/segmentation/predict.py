"""`geosemi predict` for a segmentation model."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any, cast

from datasets_ingest.errors import warn_all
from datasets_ingest.layouts.dfc2022 import ELEVATION, with_elevation
from datasets_ingest.rasters.band_files import stack_coincident, stacking_notice
from datasets_ingest.rasters.imagery import BandFiles, ImageSource, open_image
from datasets_ingest.schema.bands import find_bands
from datasets_ingest.schema.file_names import unique_names
from datasets_ingest.schema.sensors import Reading
from datasets_ingest.storage import uris
from geosemi.artifacts.guards import check_outputs, uris_of
from geosemi.artifacts.map_dir import MapDir, model_digest, origin
from geosemi.inference.input_checks import (
    check_radiometry,
    check_resampled,
    unapplied_offset_warnings,
    untagged_nodata_warnings,
    value_range_warnings,
    wanted_resolution,
)
from geosemi.inference.outputs.cog import SOFTWARE
from geosemi.inference.segmentation.model import Model, ModelCard
from geosemi.inference.segmentation.scenes import MapJob
from geosemi.inference.segmentation.sliding_window import PredictConfig
from geosemi.runtime.executor import Workload, open_executor
from geosemi.settings import DeviceConfig, InputAdaptConfig, parse_settings
from geosemi.tasks.segmentation.batch_inference import map_scenes

logger = logging.getLogger(__name__)


def segment_files(
    model: Model, images: Sequence[ImageSource], out: str, settings: Mapping[str, Any]
) -> list[str]:
    """Write each image's map to `out` unless it is up to date, and return the maps' URIs."""
    config, adapt, devices = parse_settings(
        settings, PredictConfig, InputAdaptConfig, DeviceConfig, where=" for a segmentation model"
    )
    card, resolution = model.card, wanted_resolution(adapt.resample, model.card.resolution)
    if len(card.bands.names) > 1:
        given, images = set(images), stack_coincident(images)
        warn_all([stacking_notice(image) for image in images if image not in given])
    images = [image if adapt.bands else _with_bands(image, card) for image in images]
    stems = [uris.join(out, name) for name in unique_names([image.uri for image in images])]
    reading = Reading(bool(card.bands.radiometry), bool(adapt.keep_clouds))
    made_by = model_digest(card, model.network, config, adapt)
    jobs = [
        MapJob.writing(image, stem, config)._replace(
            resolution=resolution,
            rescale=adapt.rescale,
            reading=reading,
            origin=origin(made_by, image),
        )
        for image, stem in zip(images, stems, strict=True)
    ]
    check_outputs(out, uris_of(images), [uri for job in jobs for uri in job.rasters], SOFTWARE)

    def inspect(imagery: ImageSource) -> tuple[tuple[int, ...], list[str]]:
        with open_image(imagery, resolution, reading=reading) as image:
            image.check_ending()
            check_resampled(image, resolution)
            bands = tuple(card.find_bands(image.uri, image.band_names, adapt.bands))
            dtype = card.bands.dtype if adapt.rescale else image.dtype.name
            expected = card.bands.radiometry
            warnings = [
                *check_radiometry(image.uri, image.radiometry, dtype, expected, adapt.rescale),
                *unapplied_offset_warnings(imagery, expected, adapt.rescale),
                *card.imagery_warnings(image.uri, dtype, image.resolution),
            ]
        with open_image(imagery, bands=bands, reading=reading) as image:
            warnings += untagged_nodata_warnings(image)
            return bands, warnings + value_range_warnings(image, card.bands, adapt.rescale)

    folder = MapDir(out)
    pending = {cast(ImageSource, job.image): job for job in folder.pending(jobs)}
    inspected = folder.inspect(inspect, list(pending))
    warn_all([warning for _, found in inspected.values() for warning in found])
    if usable := [pending[image]._replace(bands=bands) for image, (bands, _) in inspected.items()]:
        with open_executor(devices, Workload(uris_of(inspected), [out], len(usable))) as executor:
            map_scenes(model, usable, config, devices, executor, on_error=folder.on_error)
    folder.finish(len(jobs))
    if usable:
        written = usable[0].map if len(usable) == 1 else f"{len(usable)} maps to {out}"
        logger.info(f"Wrote {written}")
    return [str(job.map) for job in jobs]


def _with_bands(image: ImageSource, card: ModelCard) -> ImageSource:
    """Select the band files that the model takes; in DFC2022, add the elevation."""
    wanted = card.bands.names
    if isinstance(image, BandFiles):
        positions = find_bands([name for name, _ in image.parts], wanted, card.data_bands) or ()
        parts = tuple((name, image.parts[i][1]) for name, i in zip(wanted, positions, strict=False))
        return image._replace(parts=parts or image.parts)
    is_dfc = wanted[-1] == ELEVATION and image.uri.split("/")[-2] == "BDORTHO"
    return with_elevation(image) if is_dfc else image
