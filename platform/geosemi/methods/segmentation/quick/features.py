"""A window's features in a form that is small enough to cache."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from datasets_ingest.schema.bands import varied_bands
from datasets_ingest.schema.manifest import Bands
from geosemi.methods.heads import mean_and_std
from geosemi.nets.features import TEXTURED_BANDS, texture_features
from geosemi.nets.inputs import Normaliser
from geosemi.nets.precision import autocast, choose_dtype
from geosemi.nets.prediction import for_prediction
from geosemi.nets.probe import Probe, ProbeSpec

ZOOM = 1.4
_COMPONENTS = 128
_AROUND = ((-6, -6), (-6, 6), (6, -6), (6, 6))  # pixels: about a cell of the encoder
_MOST_DEVIATIONS = 1000  # an untagged nodata value must still fit float16


class Rows(NamedTuple):
    """The features of some pixels. Without an encoder, `cells` has no columns."""

    textures: Tensor
    cells: Tensor

    @classmethod
    def joined(cls, parts: Iterable["Rows"]) -> Self:
        return cls(*(torch.cat(column) for column in zip(*parts, strict=True)))

    def take(self, chosen: Any) -> "Rows":
        return Rows(self.textures[chosen], self.cells[chosen])


def as_image(bands: Bands, pixels: NDArray[Any], valid: NDArray[Any]) -> Tensor:
    """Standardise a window (C, H, W), as a batch of one."""
    image = Normaliser(bands, torch.device("cpu"))(
        torch.from_numpy(pixels)[None], torch.from_numpy(valid)[None]
    )
    return image.clamp(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)


def textures_of(bands: Bands, image: Tensor) -> Tensor:
    """Return each pixel's bands and textures (H, W, F)."""
    planes = texture_features(image, varied_bands(bands.names, TEXTURED_BANDS))[0]
    return planes.movedim(0, -1).to(torch.float16, memory_format=torch.contiguous_format)


def probe_of(name: str, encoder: Any, bands: Sequence[int]) -> Probe:
    return Probe(ProbeSpec(encoder=name, bands=tuple(bands), zoom=ZOOM, classes=1), encoder)


class Encoder:
    """Gives a frozen encoder's features (h, w, D) of a window."""

    def __init__(self, probe: Probe, device: torch.device) -> None:
        self._probe: Any = for_prediction(probe, "auto", device)
        self._device = device

    @torch.no_grad()
    def __call__(self, image: Tensor) -> Tensor:
        with autocast(choose_dtype("auto", self._device), self._device):
            features: Tensor = self._probe.features(image.to(self._device))
        return features[0].movedim(0, -1).bfloat16().cpu()


class Projection(NamedTuple):
    """To the principal components of the standardised features, with a mean length of 1."""

    mean: Tensor
    axes: Tensor

    @classmethod
    def of(cls, rows: Tensor, components: int = _COMPONENTS) -> Self:
        mean, std = mean_and_std(rows := rows.float())
        rows = (rows - mean) / std
        variances, axes = torch.linalg.eigh(rows.T @ rows / len(rows))
        length = variances[-components:].sum().clamp(min=1e-6).sqrt()
        return cls(mean, axes[:, -components:] / (std[:, None] * length))

    def __call__(self, features: Tensor) -> Tensor:
        return ((features.float() - self.mean) @ self.axes).half()


def interpolated(cells: Tensor, size: Sequence[int], places: Tensor) -> Tensor:
    """Take a grid (h, w, D) that covers `size` pixels at their rows and columns (..., 2)."""
    grid = (
        ((places + 0.5) / places.new_tensor(size) * 2 - 1)
        .flip(-1)
        .view(1, 1, places.numel() // 2, 2)
    )
    planes = cells.float().movedim(-1, 0)[None]
    found = functional.grid_sample(planes, grid, padding_mode="border", align_corners=False)
    return found[0, :, 0].T.reshape(*places.shape[:-1], cells.shape[-1])


def steadiness(cells: Tensor, size: Sequence[int], places: Tensor) -> Tensor:
    """Return how like the ground around them some pixels (N, 2) are. It is low at a boundary."""
    around = interpolated(cells, size, places + torch.tensor(_AROUND)[:, None])
    return functional.cosine_similarity(interpolated(cells, size, places), around, dim=-1).amin(0)
