"""Local means, textures and the shapes of time series. Saved models depend on these to the bit."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

TEXTURED_BANDS = 12
DESCRIBED_SIDE = 7
SCALES = (2, 8, 24)  # the Gaussian windows' standard deviations, in pixels
_QUANTILES = (0, 0.1, 0.25, 0.5, 0.75, 0.9, 1)


Blur = Callable[[Tensor, Tensor, Tensor], Tensor]


def _blur(planes: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    return rows @ planes @ columns.T


def _some_bands(image: Tensor, chosen: Sequence[int]) -> Tensor:
    return image[:, list(chosen) or slice(None, None, -(-image.shape[1] // TEXTURED_BANDS))]


def texture_features(
    image: Tensor, chosen: Sequence[int] = (), scales: Sequence[int] = SCALES, blur: Blur = _blur
) -> Tensor:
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
    for scale in scales:
        rows, columns = (_gaussian(side, scale, image.device) for side in image.shape[-2:])
        with torch.autocast(image.device.type, enabled=False):
            mean, squares, strength = blur(moments, rows, columns).split([count, count, 1], dim=1)
        planes += [mean, (squares - mean.square()).clamp(min=0).sqrt(), strength]
    return torch.cat(planes, dim=1)


class Textures(nn.Module):
    """A forest's view of an image. Wide textures would only distract it from a series."""

    def __init__(self, chosen: Sequence[int], series: tuple[int, int] | None = None) -> None:
        super().__init__()
        self.chosen, self.series = chosen, series

    def forward(self, image: Tensor, blur: Blur = _blur) -> Tensor:
        return texture_features(image, self.chosen, SCALES[:1] if self.series else SCALES, blur)

    def completed(self, rows: Tensor) -> Tensor:
        """Add what each of some pixels (N, D) tells by itself: too much to hold for a window."""
        return torch.cat([rows, *series_features(rows, *self.series)], 1) if self.series else rows


def series_features(rows: Tensor, steps: int, variables: int) -> list[Tensor]:
    """Describe the series that rows (N, D) start with, step by step and then as a whole.

    These are a smoothed copy, its differences, and each variable's quantiles and deviation.
    """
    series = rows[:, : steps * variables].reshape(-1, steps, variables).mT.contiguous()
    smooth = series @ _gaussian(steps, 1, rows.device).T
    ranks = [round(share * (steps - 1)) for share in _QUANTILES]
    spread = (series - series.mean(2, keepdim=True)).square().mean(2, keepdim=True).sqrt()
    parts = smooth, smooth[..., 1:] - smooth[..., :-1], _sorted(series)[..., ranks], spread
    return [part.flatten(1) for part in parts]


def _sorted(values: Tensor) -> Tensor:
    if values.device.type != "cpu" or torch.compiler.is_exporting():
        return values.sort().values
    return torch.from_numpy(np.sort(values.numpy()))  # ten times as fast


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
