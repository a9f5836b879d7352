"""The quick head's features of scattered pixels, computed by the workers."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from numpy.typing import NDArray
from torch import Tensor

from datasets_ingest.schema.manifest import Bands
from geosemi.engine.module_pass import Workers
from geosemi.methods.segmentation.quick import features as quick
from geosemi.methods.segmentation.quick.features import Encoder, Projection, Rows
from geosemi.nets.probe import Probe


class Pixels(NamedTuple):
    read: Callable[[], tuple[NDArray[Any], NDArray[Any]]]  # a window, and which pixels are valid
    places: Sequence[tuple[int, int]]  # rows and columns in it


def describe(
    label: str, wanted: Sequence[Pixels], bands: Bands, probe: Probe | None, workers: Workers
) -> tuple[Rows, Tensor]:
    """Return the features of the valid places, and which of all places those are."""
    found = workers.map(label, partial(_open, probe), partial(_of_window, bands), wanted)
    rows, valid = Rows.joined(each for each, _ in found), torch.cat([each for _, each in found])
    rows = rows.take(valid)
    if probe and valid.any():
        rows = rows._replace(cells=Projection.of(rows.cells)(rows.cells))
    return rows, valid


def _open(probe: Probe | None, device: torch.device, threads: int) -> Encoder | None:
    return Encoder(probe, device) if probe else None


def _of_window(bands: Bands, encoder: Encoder | None, wanted: Pixels) -> tuple[Rows, Tensor]:
    (pixels, valid), places = wanted.read(), torch.tensor(wanted.places)
    image = quick.as_image(bands, pixels, valid)
    textures = quick.textures_of(bands, image)[*places.T]
    cells = quick.interpolated(encoder(image), valid.shape, places) if encoder else textures[:, :0]
    return Rows(textures, cells.bfloat16()), torch.from_numpy(valid)[*places.T]
