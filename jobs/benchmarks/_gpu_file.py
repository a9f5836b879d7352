"""The one file that `gpu.py` needs: arrays, resolved settings and weights, without any pickle."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from datasets_ingest.errors import GeosemiError
from datasets_ingest.schema.legend import Legend
from datasets_ingest.schema.manifest import Bands
from geosemi.methods.encoders import EncoderWeights, Pretrained
from geosemi.methods.registry import CLASSIFIERS, SEGMENTERS
from geosemi.samples import WINDOW
from geosemi.training.arrays import ArrayData, Chips

SPLITS = ("labeled", "unlabeled", "val", "test")


class Setup(NamedTuple):
    settings: dict[str, Any]
    method: Any
    config: Any
    data: ArrayData
    held_out: dict[str, Chips]
    pretrained: Pretrained


def write(path: str, about: Mapping[str, Any], arrays: dict[str, Any]) -> None:
    with open(path, "wb") as file:
        np.savez_compressed(file, about=json.dumps(about), **arrays)


def _cut(tiles: NDArray[Any]) -> NDArray[Any]:
    """Cut (N, ..., S, S) into equal chips, no larger than the windows of a pass."""
    side = tiles.shape[-1] // (count := -(-tiles.shape[-1] // WINDOW))
    starts = range(0, count * side, side)
    return np.concatenate([tiles[..., y : y + side, x : x + side] for y in starts for x in starts])


def read(path: str, name: str, needs_weights: bool) -> Setup:
    try:
        file = np.load(path)
        about = json.loads(str(file["about"]))
    except (OSError, ValueError, LookupError, EOFError) as error:
        raise GeosemiError(f"{path} is missing or damaged. Write it with gpu_arrays.py.") from error
    if name not in about["settings"]:
        raise GeosemiError(f"{path} has no patches. Give gpu_arrays.py some with --patches.")
    settings = about["settings"][name]
    kind = "scenes" if "window" in settings else "patches"
    method = (SEGMENTERS if kind == "scenes" else CLASSIFIERS)[settings["method"]]
    chips = {s: Chips(file[f"{kind}/{s}/pixels"], file[f"{kind}/{s}/target"]) for s in SPLITS}
    labelled, unlabelled, val = (
        Chips(*map(_cut, chips[split])) if method.least_window else chips[split]
        for split in SPLITS[:3]
    )
    legend, bands = Legend(**about[kind]["legend"]), Bands(**about[kind]["bands"])
    size, side = settings["batch_size"], settings.get("window")
    data = ArrayData.of(legend, bands, labelled, unlabelled, val, size, side=side)
    prefix = f"weights/{(encoder := settings.get('encoder'))}/"
    weights = {
        key.removeprefix(prefix): torch.from_numpy(file[key]).float()
        for key in file
        if key.startswith(prefix)
    }
    if needs_weights and encoder and settings.get("pretrained", True) and not weights:
        raise GeosemiError(f"{path} lacks {encoder}. Give gpu_arrays.py --encoders {encoder}.")
    pretrained = Pretrained({"encoder": EncoderWeights(weights, path)} if weights else {})
    held_out = {split: chips[split] for split in SPLITS[2:]}
    return Setup(settings, method, method.config_type.parse(settings), data, held_out, pretrained)
