"""Local means and textures of pixels. Saved models depend on these to the bit."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

TEXTURED_BANDS = 12
DESCRIBED_SIDE = 7
_SCALES = (2, 8, 24)  # the Gaussian windows' standard deviations, in pixels


Blur = Callable[[Tensor, Tensor, Tensor], Tensor]


def _blur(planes: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    return rows @ planes @ columns.T


def _some_bands(image: Tensor, chosen: Sequence[int]) -> Tensor:
    return image[:, list(chosen) or slice(None, None, -(-image.shape[1] // TEXTURED_BANDS))]


def texture_features(image: Tensor, chosen: Sequence[int] = (), blur: Blur = _blur) -> Tensor:
    """Return the bands (B, C, H, W), then local means, standard deviations and edge strength.

    Of many bands, such as an embedding's, only the `chosen` ones get a texture.
    """
    image = image.float().contiguous()
    textured = _some_bands(image, chosen)
    padded = functional.pad(textured.mean(dim=1, keepdim=True), (1, 1, 1, 1), mode="replicate")
    across, down = padded[..., 2:] - padded[..., :-2], padded[..., 2:, :] - padded[..., :-2, :]
    edges = torch.hypot(across[..., 1:-1, :], down[..., 1:-1])
    moments, count = torch.cat([textured, textured.square(), edges], dim=1), textured.shape[1]
    planes = [image]
    for scale in _SCALES:
        rows, columns = (_gaussian(side, scale, image.device) for side in image.shape[-2:])
        with torch.autocast(image.device.type, enabled=False):
            mean, squares, strength = blur(moments, rows, columns).split([count, count, 1], dim=1)
        planes += [mean, (squares - mean.square()).clamp(min=0).sqrt(), strength]
    return torch.cat(planes, dim=1)


class Textures(nn.Module):
    def __init__(self, chosen: Sequence[int]) -> None:
        super().__init__()
        self._chosen = chosen

    def forward(self, image: Tensor) -> Tensor:
        return texture_features(image, self._chosen)


def _gaussian(side: int, scale: float, device: torch.device) -> Tensor:
    """Return the matrix that blurs along one axis. Its rows sum to 1 at the edges too."""
    position = torch.arange(side, device=device)
    distance = (position[:, None] - position) / scale
    # Cut off, since the tail's subnormal numbers would slow a CPU down many times.
    return (-distance.square() / 2).masked_fill(distance.abs() > 4, -torch.inf).softmax(dim=1)


def describe_pixels(image: Tensor, chosen: Sequence[int] = ()) -> Tensor:
    """Return the local means and standard deviations of some bands of (B, C, H, W)."""
    bands = _some_bands(image, chosen).float()
    mean, squares = (
        functional.avg_pool2d(
            values, DESCRIBED_SIDE, 1, DESCRIBED_SIDE // 2, count_include_pad=False
        )
        for values in (bands, bands.square())
    )
    return torch.cat([mean, (squares - mean.square()).clamp(min=0).sqrt()], dim=1)
