"""Renders the auxiliary branch's output for the panels."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn import functional

from datasets_ingest.schema.manifest import Bands
from geosemi.methods.segmentation.auxiliary.tasks import AuxiliaryTask
from geosemi.nets.blocks import seeded
from geosemi.nets.inputs import Normaliser


class AuxiliaryPanel:
    def __init__(
        self, network: torch.nn.Module, task: AuxiliaryTask, bands: Bands, window: int
    ) -> None:
        self._network, self._task = network.eval(), task
        self._normalise, self._window = Normaliser(bands, torch.device("cpu")), window

    @torch.no_grad()
    def __call__(self, pixels: NDArray[Any], valid: NDArray[np.bool_]) -> NDArray[Any]:
        """Return pixel values (C, H, W), or cluster numbers (H, W).

        Window by window, as in training.
        """
        (height, width), side = valid.shape, self._window
        padding = (0, -width % side, 0, -height % side)
        mask = torch.from_numpy(valid)[None]
        image = functional.pad(self._normalise(torch.tensor(pixels)[None], mask), padding)
        mask, rows = functional.pad(mask, padding), []
        with seeded(0):
            for strips in zip(image.split(side, -2), mask.split(side, -2), strict=True):
                windows = zip(*(strip.split(side, -1) for strip in strips), strict=True)
                rows.append(torch.cat([self._picture(*window) for window in windows], dim=-1))
        picture = torch.cat(rows, dim=-2)[0, ..., :height, :width]
        return (self._normalise.undo(picture) if picture.ndim == 3 else picture).numpy()

    def _picture(self, image: torch.Tensor, valid: torch.Tensor) -> torch.Tensor:
        inputs = self._task.make_inputs(image, valid)
        _, output = self._network(inputs.shown, slice(None), slice(None))
        return self._task.picture(output, inputs)
