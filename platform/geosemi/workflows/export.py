"""`geosemi export`: a saved model as one ONNX file, which has been checked against it."""

import logging
import warnings
from contextlib import redirect_stderr, redirect_stdout
from importlib.util import find_spec
from io import StringIO
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from datasets_ingest.errors import GeosemiError, refuse
from datasets_ingest.rasters.pixels import resize
from datasets_ingest.schema.geometry import Box
from datasets_ingest.storage import uris
from geosemi.inference.classification.model import ClassifierModel
from geosemi.inference.classification.predictor import Predictor
from geosemi.inference.loading import load_model
from geosemi.inference.segmentation.model import Model
from geosemi.inference.segmentation.sliding_window import PredictConfig, array_reader
from geosemi.metrics.classification import softmax
from geosemi.process import log_level
from geosemi.runtime.scope import command_scope

logger = logging.getLogger(__name__)

_TOLERANCE, _SHARE_WITHIN = 0.01, 0.995  # rounding takes a few pixels across a tree's threshold
_CPU, _EXACT = torch.device("cpu"), PredictConfig(precision="float32")


@command_scope()
def export(model: uris.Location, *, out: uris.Location, overwrite: bool = False) -> str:
    """Write a saved model as one ONNX file, which runs in QGIS's Deepness and in ONNX Runtime.

    Args:
        model: A run's folder, or its `model/`.
        out: The file to write, whose name ends in `.onnx`.
        overwrite: Replace that file if it exists.

    Returns:
        The file's URI.
    """
    uris.check_writable(uri := uris.resolve(out))
    if not uri.lower().endswith(".onnx"):
        raise GeosemiError(f"{uri} is not named as an ONNX file. End --out in .onnx.")
    if uris.find_file(uri):
        refuse(f"{uri} exists.", "Choose another --out.", "--overwrite", overwrite)
    if not all(map(find_spec, ("onnx", "onnxruntime", "onnxscript"))):
        raise GeosemiError(
            "export needs the extra `onnx`. In the project's folder, run pip install '.[onnx]'."
        )
    loaded = load_model(model)
    from geosemi.inference.outputs import onnx_graph

    logger.info("Converting the model, which can take a minute.")
    pixels = _trial_pixels(loaded, onnx_graph.side_of(loaded))
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            log_level(logging.CRITICAL, "torch", "torch.onnx", "onnx_ir", "onnxscript"),
            redirect_stdout(StringIO()),
            redirect_stderr(StringIO()),
        ):
            content = onnx_graph.to_onnx(loaded)
        found = _run(content, pixels / onnx_graph.DIVISOR)
    except Exception as error:  # each stage of the conversion fails in its own ways
        cause = str(error.__cause__ or error).strip().partition("\n")[0][:200].rstrip(".")
        raise GeosemiError(
            f"{model} has a layer that cannot be written as ONNX ({cause}). Train it with another "
            "--arch or --encoder."
        ) from error
    within = (np.abs(found - _expected(loaded, pixels)).max(axis=1) < _TOLERANCE).mean()
    if not within >= _SHARE_WITHIN:
        raise GeosemiError(
            f"As ONNX, {model} gives other probabilities on {1 - within:.1%} of the trial pixels, "
            "so nothing was written. Train it with another --arch or --encoder."
        )
    uris.write_bytes(uri, content)
    logger.info(
        f"Wrote {uri}, {len(content) / 1e6:,.1f} MB. On {within:.2%} of the trial pixels, its "
        f"probabilities are within {_TOLERANCE} of geosemi's.\nIts bands are "
        f"{', '.join(loaded.card.bands.names)}."
    )
    return uri


def _trial_pixels(model: Model | ClassifierModel, side: int) -> NDArray[np.float32]:
    """Make three images with the bands' mean and spread, and detail at several scales."""
    bands = model.card.bands if isinstance(model, Model) else model.card.bands.scaling
    random, count = np.random.default_rng(0), len(bands.names)
    fields = sum(
        resize(random.normal(size=(3, own, cells, cells)), side, side) / 3
        for cells in (2, 8, 32, side)
        for own in (1, count)
    )
    mean, std = (np.reshape(values, (-1, 1, 1)) for values in (bands.mean, bands.std))
    return np.asarray(mean + std * fields, np.float32)


def _run(content: bytes, given: NDArray[Any]) -> Any:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4  # its errors are raised too
    return onnxruntime.InferenceSession(content, options).run(None, {"pixels": given})[0]


def _expected(model: Model | ClassifierModel, pixels: NDArray[np.float32]) -> NDArray[Any]:
    """Compute the probabilities (B, K, H, W) as `predict` does in float32."""
    if isinstance(model, ClassifierModel):
        patches = resize(pixels, model.card.network.side, model.card.network.side)
        logits = Predictor(model.card, model.network, _EXACT, _CPU).predict(patches)["logits"]
        return softmax(logits, model.card.temperature)[..., None, None]
    windows, valid = model.sliding(_EXACT, _CPU), np.ones(pixels.shape[2:], bool)
    whole, readers = (
        Box(0, 0, pixels.shape[2], pixels.shape[3]),
        (array_reader(image, valid) for image in pixels),
    )
    pieces = (
        piece for read in readers for piece in windows.pieces(whole, read, probabilities=True)
    )
    return np.array([piece.probabilities for piece in pieces])
