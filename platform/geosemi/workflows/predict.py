"""`geosemi predict`: any imagery -> maps, or for patches a table."""

from typing import Any

from datasets_ingest import uris
from datasets_ingest.names import unique_names
from datasets_ingest.rasters import check_ending, open_image
from geosemi.inference.map_files import SOFTWARE
from geosemi.inference.maps import MapJob
from geosemi.inference.model import Model, load_model
from geosemi.inference.sliding import PredictConfig
from geosemi.settings import DeviceConfig, parse_settings
from geosemi.workflows.connection import ray_session
from geosemi.workflows.files import check_outputs, find_images
from geosemi.workflows.mapping import map_scenes
from geosemi.workflows.patches.predict import classify_files
from geosemi.workflows.terminal import Terminal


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
    config, devices = parse_settings(
        settings, PredictConfig, DeviceConfig, where=" for a segmentation model"
    )
    stems = [uris.join(folder, name) for name in unique_names(images)]
    jobs = [MapJob.writing(*pair, config) for pair in zip(images, stems, strict=True)]
    rasters = [uri for job in jobs for uri in (job.map, job.confidence) if uri]
    check_outputs(folder, images, rasters, SOFTWARE)

    def inspect(uri: str) -> list[str]:
        with open_image(uri) as image:
            check_ending(uri, image.dataset)
            return loaded.card.check_imagery(
                uri, image.band_names, image.dtype.name, image.resolution
            )

    terminal.warn([warning for found in uris.map_requests(inspect, images) for warning in found])
    with ray_session(terminal, inputs=images, outputs=[folder]):
        map_scenes(loaded, jobs, config, devices, terminal)
    terminal.say(
        f"Wrote {jobs[0].map}" if len(jobs) == 1 else f"Wrote {len(jobs)} maps to {folder}"
    )
    return [str(job.map) for job in jobs]
