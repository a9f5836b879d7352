"""`geosemi predict`: maps of scenes, or a table of the classes of patches."""

from typing import Any

from datasets_ingest.storage import uris
from geosemi.artifacts.guards import find_images
from geosemi.inference.loading import load_model
from geosemi.inference.segmentation.model import Model
from geosemi.runtime.scope import command_scope
from geosemi.tasks.classification.predict import classify_files
from geosemi.tasks.segmentation.predict import segment_files


@command_scope()
def predict(
    model: uris.Location, *inputs: uris.Location, out: uris.Location, **settings: Any
) -> list[str]:
    """Map rasters, or folders of them, to OUT/<input name>.tif. Returns the maps' URIs.

    A classifier lists patches in OUT/predictions.csv, whose URI then comes last.
    """
    folder, loaded = uris.resolve(out), load_model(model)
    images = find_images(inputs, folder)
    if isinstance(loaded, Model):
        return segment_files(loaded, images, folder, settings)
    return classify_files(loaded, images, folder, settings)
