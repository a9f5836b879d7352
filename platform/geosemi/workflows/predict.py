"""`geosemi predict`: any imagery -> maps, or for patches a table."""

from collections.abc import Sequence
from typing import Any

from datasets_ingest.layouts.dfc2022 import ELEVATION, with_elevation
from datasets_ingest.rasters.imagery import BandFiles, ImageSource, open_image
from datasets_ingest.schema.bands import find_bands
from datasets_ingest.schema.file_names import unique_names
from datasets_ingest.storage import uris
from geosemi.artifacts.guards import check_outputs, find_images, uris_of
from geosemi.console import Terminal
from geosemi.inference.input_checks import (
    check_resampled,
    untagged_nodata_warnings,
    value_range_warnings,
    wanted_resolution,
)
from geosemi.inference.loading import load_model
from geosemi.inference.outputs.cog import SOFTWARE
from geosemi.inference.segmentation.model import Model
from geosemi.inference.segmentation.scenes import MapJob
from geosemi.inference.segmentation.sliding_window import PredictConfig
from geosemi.runtime.session import ray_session
from geosemi.settings import DeviceConfig, InputAdaptConfig, parse_settings
from geosemi.tasks.classification.predict import classify_files
from geosemi.tasks.segmentation.batch_inference import map_scenes, map_scenes_here, plan_without_ray


def predict(
    model: uris.Location, *inputs: uris.Location, out: uris.Location, **settings: Any
) -> list[str]:
    """Map rasters, or folders of them, to OUT/<input name>.tif. Returns the maps' URIs.

    A classifier lists patches in OUT/predictions.csv, whose URI then comes last.
    """
    terminal, folder, loaded = Terminal(), uris.resolve(out), load_model(model)
    images = find_images(inputs, folder)
    if not isinstance(loaded, Model):
        return classify_files(loaded, images, folder, settings, terminal)
    config, fit, devices = parse_settings(
        settings, PredictConfig, InputAdaptConfig, DeviceConfig, where=" for a segmentation model"
    )
    card, resolution = loaded.card, wanted_resolution(fit.resample, loaded.card.resolution)
    images = [_with_bands(image, card.bands.names) for image in images]
    stems = [uris.join(folder, name) for name in unique_names([image.uri for image in images])]
    jobs = [
        MapJob.writing(*pair, config)._replace(resolution=resolution, gain=fit.gain)
        for pair in zip(images, stems, strict=True)
    ]
    rasters = [uri for job in jobs for uri in (job.map, job.confidence) if uri]
    check_outputs(folder, uris_of(images), rasters, SOFTWARE)

    def inspect(imagery: ImageSource) -> list[str]:
        with open_image(imagery, resolution) as image:
            image.check_ending()
            check_resampled(image, resolution)
            dtype = card.bands.dtype if fit.gain else image.dtype.name
            warnings = card.check_imagery(image.uri, image.band_names, dtype, image.resolution)
        with open_image(imagery) as image:
            return (
                warnings
                + untagged_nodata_warnings(image)
                + value_range_warnings(image, card.bands, fit.gain)
            )

    terminal.warn([warning for found in uris.map_requests(inspect, images) for warning in found])
    if plan := plan_without_ray(devices, len(jobs)):
        map_scenes_here(loaded, jobs, config, plan, terminal)
    else:
        with ray_session(terminal, inputs=uris_of(images), outputs=[folder]):
            map_scenes(loaded, jobs, config, devices, terminal)
    terminal.say(
        f"Wrote {jobs[0].map}" if len(jobs) == 1 else f"Wrote {len(jobs)} maps to {folder}"
    )
    return [str(job.map) for job in jobs]


def _with_bands(image: ImageSource, wanted: Sequence[str]) -> ImageSource:
    """Of a file for each band, those that the model takes; in DFC2022, also the elevation."""
    if isinstance(image, BandFiles):
        positions = find_bands([name for name, _ in image.parts], wanted) or ()
        parts = tuple((name, image.parts[i][1]) for name, i in zip(wanted, positions, strict=False))
        return image._replace(parts=parts or image.parts)
    is_dfc = wanted[-1] == ELEVATION and image.uri.split("/")[-2] == "BDORTHO"
    return with_elevation(image) if is_dfc else image
