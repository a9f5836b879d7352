"""`geosemi predict`: maps of scenes, or a table of the classes of patches."""

import tempfile
from collections.abc import Sequence
from typing import Any

from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage import uris
from geosemi.artifacts.guards import find_images
from geosemi.artifacts.staging import as_file, as_files, read_like
from geosemi.inference.arrays import is_xarray
from geosemi.inference.loading import load_model
from geosemi.inference.segmentation.model import Model
from geosemi.runtime.scope import command_scope
from geosemi.tasks.classification.predict import classify_files
from geosemi.tasks.segmentation.predict import segment_files


@command_scope()
def predict(
    model: uris.Location, *inputs: Any, out: uris.Location | None = None, **settings: Any
) -> Any:
    """Map scenes or classify patches with a saved model.

    Args:
        model: A run's folder, or its `model/`.
        *inputs: Rasters, satellite products, or folders of them; or one xarray object.
        out: The folder for the maps, which are named like their inputs. For an xarray object, it
            may be left out.
        **settings: The flags of `geosemi predict`, such as `mosaic=True`.

    Returns:
        The maps' URIs. If a classifier was given patches, the URI of `predictions.csv` comes last.
        For an xarray object, its map as a DataArray.
    """
    if not any(map(is_xarray, inputs)):
        if not out:
            raise GeosemiError("Give `out`, the folder for the maps.")
        return _predict(model, inputs, uris.resolve(out), as_files(settings, out))
    if len(inputs) > 1:
        raise GeosemiError("There are several inputs. Give an xarray object alone.")
    with tempfile.TemporaryDirectory(prefix="geosemi-") as scratch:
        folder = uris.resolve(out or f"{scratch}/maps")
        maps = _predict(model, [as_file(inputs[0], out, scratch)], folder, as_files(settings, out))
        if len(maps) > 1 or not maps[0].endswith(".tif"):
            raise GeosemiError("The array is not one scene. Give a larger one, or one year of it.")
        return read_like(maps[0], inputs[0])


def _predict(
    model: uris.Location, inputs: Sequence[Any], out: str, settings: dict[str, Any]
) -> list[str]:
    loaded, images = load_model(model), find_images(inputs, out)
    if isinstance(loaded, Model):
        return segment_files(loaded, images, out, settings)
    return classify_files(loaded, images, out, settings)
