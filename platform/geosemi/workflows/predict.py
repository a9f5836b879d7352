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
    """Map scenes or classify patches with a saved model.

    Args:
        model: A run's folder, or its `model/`.
        *inputs: Rasters, satellite products, or folders of them.
        out: The folder for the maps, which are named like their inputs.
        **settings: The flags of `geosemi predict`, such as `mosaic=True`.

    Returns:
        The maps' URIs. If a classifier was given patches, the URI of `predictions.csv` comes last.
    """
    folder, loaded = uris.resolve(out), load_model(model)
    images = find_images(inputs, folder)
    if isinstance(loaded, Model):
        return segment_files(loaded, images, folder, settings)
    return classify_files(loaded, images, folder, settings)
