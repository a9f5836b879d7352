"""Converts stored pixels to network input, for training and prediction alike."""

from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from datasets_ingest.schema.manifest import Bands


def to_tensor(array: NDArray[Any], device: torch.device) -> Tensor:
    """Move an array to the device; to a GPU asynchronously, through pinned memory."""
    tensor = torch.from_numpy(array)
    return tensor.pin_memory().to(device, non_blocking=True) if device.type == "cuda" else tensor


class Normaliser:
    def __init__(self, bands: Bands, device: torch.device) -> None:
        self.bands = len(bands.names)
        self._mean = torch.tensor(bands.mean, device=device).view(-1, 1, 1)
        # A constant band carries nothing, and must not divide by zero.
        self._std = torch.tensor([std or 1.0 for std in bands.std], device=device).view(-1, 1, 1)

    def __call__(self, pixels: Tensor, valid: Tensor | None = None) -> Tensor:
        """Standardise pixels (B, C, H, W) of any type.

        Where `valid` (B, H, W) is false, they become 0.
        """
        image = (pixels.float() - self._mean) / self._std
        return image if valid is None else torch.where(valid.unsqueeze(1), image, 0.0)

    def undo(self, image: Tensor) -> Tensor:
        return image * self._std + self._mean
