"""`geosemi predict` for a segmentation model."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

from datasets_ingest.errors import warn_all
from datasets_ingest.layouts.dfc2022 import ELEVATION, with_elevation
from datasets_ingest.rasters.imagery import BandFiles, ImageSource, open_image
from datasets_ingest.schema.bands import find_bands
from datasets_ingest.schema.file_names import unique_names
from datasets_ingest.storage import uris
from geosemi.artifacts.guards import check_outputs, uris_of
from geosemi.inference.input_checks import (
    check_resampled,
    untagged_nodata_warnings,
    value_range_warnings,
    wanted_resolution,
)
from geosemi.inference.outputs.cog import SOFTWARE
from geosemi.inference.segmentation.model import Model
from geosemi.inference.segmentation.scenes import MapJob
from geosemi.inference.segmentation.sliding_window import PredictConfig
from geosemi.runtime.executor import Workload, open_executor
from geosemi.settings import DeviceConfig, InputAdaptConfig, parse_settings
from geosemi.tasks.segmentation.batch_inference import map_scenes

logger = logging.getLogger(__name__)


def segment_files(
    model: Model, images: Sequence[ImageSource], out: str, settings: Mapping[str, Any]
) -> list[str]:
    """Write a map of each image to `out`, and return the maps' URIs."""
    config, adapt, devices = parse_settings(
        settings, PredictConfig, InputAdaptConfig, DeviceConfig, where=" for a segmentation model"
    )
    card, resolution = model.card, wanted_resolution(adapt.resample, model.card.resolution)
    images = [_with_bands(image, card.bands.names) for image in images]
    stems = [uris.join(out, name) for name in unique_names([image.uri for image in images])]
    jobs = [
        MapJob.writing(*pair, config)._replace(resolution=resolution, rescale=adapt.rescale)
        for pair in zip(images, stems, strict=True)
    ]
    rasters = [uri for job in jobs for uri in (job.map, job.confidence) if uri]
    check_outputs(out, uris_of(images), rasters, SOFTWARE)

    def inspect(imagery: ImageSource) -> list[str]:
        with open_image(imagery, resolution) as image:
            image.check_ending()
            check_resampled(image, resolution)
            dtype = card.bands.dtype if adapt.rescale else image.dtype.name
            warnings = card.check_imagery(image.uri, image.band_names, dtype, image.resolution)
        with open_image(imagery) as image:
            return (
                warnings
                + untagged_nodata_warnings(image)
                + value_range_warnings(image, card.bands, adapt.rescale)
            )

    warn_all([warning for found in uris.map_requests(inspect, images) for warning in found])
    with open_executor(devices, Workload(uris_of(images), [out], len(jobs))) as executor:
        map_scenes(model, jobs, config, devices, executor)
    logger.info(f"Wrote {jobs[0].map}" if len(jobs) == 1 else f"Wrote {len(jobs)} maps to {out}")
    return [str(job.map) for job in jobs]


def _with_bands(image: ImageSource, wanted: Sequence[str]) -> ImageSource:
    """Select the band files that the model takes; in DFC2022, add the elevation."""
    if isinstance(image, BandFiles):
        positions = find_bands([name for name, _ in image.parts], wanted) or ()
        parts = tuple((name, image.parts[i][1]) for name, i in zip(wanted, positions, strict=False))
        return image._replace(parts=parts or image.parts)
    is_dfc = wanted[-1] == ELEVATION and image.uri.split("/")[-2] == "BDORTHO"
    return with_elevation(image) if is_dfc else image
