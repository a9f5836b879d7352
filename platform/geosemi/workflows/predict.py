"""`geosemi predict`: any imagery -> maps."""

import os
from collections.abc import Sequence
from typing import Any

from datasets_ingest import uris
from datasets_ingest.errors import GeosemiError
from datasets_ingest.names import find_rasters, folded, unique_names
from datasets_ingest.rasters import check_ending, open_image
from geosemi.inference.maps import MapJob, is_our_map
from geosemi.inference.model import load_model
from geosemi.inference.sliding import PredictConfig
from geosemi.settings import DeviceConfig, parse_settings
from geosemi.workflows.connection import ray_session
from geosemi.workflows.mapping import map_scenes
from geosemi.workflows.terminal import Terminal

_WARNINGS_SHOWN = 5


def predict(
    model: uris.Location, *inputs: uris.Location, out: uris.Location, **settings: Any
) -> list[str]:
    """Map rasters, or folders of them, to OUT/<input name>.tif. Returns the maps' URIs."""
    terminal, folder = Terminal(), uris.resolve(out)
    config, devices = parse_settings(settings, PredictConfig, DeviceConfig)
    loaded = load_model(model)
    images = list(
        dict.fromkeys(image for given in inputs for image in _expand(uris.resolve(given), folder))
    )
    if not images:
        raise GeosemiError("There is nothing to map. Give rasters, or folders of them.")
    stems = [uris.join(folder, name) for name in unique_names(images)]
    jobs = [MapJob.writing(*pair, config) for pair in zip(images, stems, strict=True)]
    _check_outputs(folder, jobs)

    def inspect(uri: str) -> list[str]:
        with open_image(uri) as image:
            check_ending(uri, image.dataset)
            return loaded.card.check_imagery(
                uri, image.band_names, image.dtype.name, image.resolution
            )

    warnings = [warning for found in uris.map_requests(inspect, images) for warning in found]
    for warning in warnings[:_WARNINGS_SHOWN]:
        terminal.say(warning)
    if more := len(warnings[_WARNINGS_SHOWN:]):
        terminal.say(f"There are {more} more such warnings.")
    with ray_session(terminal):
        map_scenes(loaded, jobs, config, devices, terminal)
    terminal.say(
        f"Wrote {jobs[0].map}" if len(jobs) == 1 else f"Wrote {len(jobs)} maps to {folder}"
    )
    return [str(job.map) for job in jobs]


def _expand(given: str, out: str) -> list[str]:
    rasters = find_rasters(uris.list_files(given))
    # Maps from an earlier command may lie below the inputs' folder.
    found = [e.uri for e in rasters.values() if out == given or not e.uri.startswith(f"{out}/")]
    if found:
        return found
    if uris.find_file(given):
        return [given]
    raise GeosemiError(f"{given} does not exist, or holds no raster. Check the path.")


def _check_outputs(folder: str, jobs: Sequence[MapJob]) -> None:
    """Only an earlier map may be replaced, and only by one job."""
    if uris.find_file(folder):
        raise GeosemiError(f"{folder} is a file. Give --out a folder.")
    present = {entry.uri for entry in uris.list_files(folder).values()}
    taken = {folded(os.path.realpath(job.image)) for job in jobs}
    for target in (uri for job in jobs for uri in (job.map, job.confidence) if uri):
        if folded(os.path.realpath(target)) in taken or (
            target in present and not is_our_map(target)
        ):
            raise GeosemiError(
                f"Writing {target} would overwrite an input, or another file that is not an "
                "earlier map. Choose another --out."
            )
        taken.add(folded(os.path.realpath(target)))
