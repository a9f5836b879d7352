"""Data augmentation of a batch of square windows, on its device."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

_CUTMIX_SIDES = (0.3, 0.8)  # shares of the window's
_CUTOUT_SIDE = 0.5
_TINT = 0.4  # a band's own shift, against that of all bands


def apply_d4(windows: Tensor, d4: Tensor) -> Tensor:
    """Apply one of the eight flips and rotations to each of (B, ..., H, W), by the three bits of
    `d4`.
    """
    d4 = d4.view(-1, *[1] * (windows.ndim - 1))
    windows = torch.where(d4 & 1 > 0, windows.flip(-1), windows)
    windows = torch.where(d4 & 2 > 0, windows.flip(-2), windows)
    return torch.where(d4 & 4 > 0, windows.mT, windows)


def random_boxes(sides: Tensor, window: int) -> Tensor:
    """Return masks (B, H, W) of one random box each.

    `sides` (B, 2) are fractions of the window's.
    """
    size = (sides * window).round().unsqueeze(2)
    start = (torch.rand_like(size) * (window - size + 1)).floor()
    position = torch.arange(window, device=sides.device)
    rows, columns = ((position >= start) & (position < start + size)).unbind(dim=1)
    return rows.unsqueeze(2) & columns.unsqueeze(1)


def cutmix(
    image: Tensor, target: Tensor, share: float, sides: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Paste a box of another window, with its labels, into a fraction of the windows."""
    sides = image.new_empty(len(image), 2).uniform_(*_CUTMIX_SIDES) if sides is None else sides
    box = random_boxes(sides * (torch.rand_like(sides[:, :1]) < share), image.shape[-1])
    return (
        torch.where(box.unsqueeze(1), image.roll(1, 0), image),
        torch.where(box, target.roll(1, 0), target),
    )


def shift_colours(image: Tensor, valid: Tensor, strength: float, share: float) -> Tensor:
    """Jitter the colours of a fraction of the windows, by up to `strength` standard deviations."""
    draws = image.new_empty(len(image), image.shape[1] + 1, 1, 1).uniform_(-strength, strength)
    chosen = torch.rand_like(draws[:, :1]) < share
    return image + (draws[:, :1] + _TINT * draws[:, 1:]) * (chosen & valid.unsqueeze(1))


def blur(image: Tensor, share: float) -> Tensor:
    """Blur a fraction of the windows, each by a Gaussian of 0.1 to 2 px."""
    sigma = image.new_empty(len(image), 1, 1, 1).uniform_(0.1, 2)
    sigma = torch.where(torch.rand_like(sigma) < share, sigma, 0.1)  # which changes nothing
    position = torch.arange(image.shape[-1], device=image.device)
    distance = (position[:, None] - position) / sigma
    matrix = (-distance.square() / 2).masked_fill(distance.abs() > 4, -torch.inf).softmax(dim=-1)
    return matrix @ image @ matrix.mT


def warp(image: Tensor, shift: float, zoom: float = 0, rotate: bool = False) -> Tensor:
    """Move by up to `shift` of the side and scale by up to e to the `zoom`, mirroring the edges."""
    count, _, side, _ = image.shape
    draws = image.new_empty(count, 4).uniform_(-1, 1)
    # Whole pixels, and right angles for half of the batch, since interpolation blurs texture.
    across, down = (2 * (draws[:, :2] * shift * side).round() / side).T
    bent = torch.rand_like(across) < 0.5
    scale, angle = (zoom * draws[:, 2] * bent).exp(), math.pi * draws[:, 3] * bent * rotate
    cosine, sine = scale * angle.cos(), scale * angle.sin()
    matrix = torch.stack([cosine, -sine, across, sine, cosine, down], dim=1).view(count, 2, 3)
    grid = functional.affine_grid(matrix, list(image.shape), align_corners=False)
    return functional.grid_sample(image, grid, padding_mode="reflection", align_corners=False)


def distort(image: Tensor, strength: float) -> Tensor:
    """Apply FixMatch's strong augmentation to any bands: warp, contrast, brightness, tint, cutout.

    `strength` is the most that a patch is brightened, in half-ranges of a band.
    """
    image = warp(image, shift=0.25, zoom=0.35, rotate=True)
    mean = image.mean(dim=(2, 3), keepdim=True)
    contrast = (3 * strength * torch.empty_like(mean[:, :1]).uniform_(-1, 1)).exp()
    box = random_boxes(image.new_empty(len(image), 2).uniform_(0, _CUTOUT_SIDE), image.shape[-1])
    everywhere = torch.ones_like(box[:, :1, :1])
    colour = shift_colours(mean, everywhere, strength, share=1)
    return torch.addcmul(colour, image - mean, contrast * ~box.unsqueeze(1))


def dropout_scales(like: Tensor, first: int, count: int, channels: int) -> Tensor:
    """Draw channel dropout for `first` unchanged windows and then two views of `count` windows.

    In half of the pairs, each channel goes doubled to one view and not at all to the other.
    """
    draws = torch.rand(count, channels + 1, 1, 1, device=like.device) < 0.5
    scale = torch.where(draws[:, :1], 1, 2 * draws[:, 1:]).to(like.dtype)
    scales = like.new_ones(len(like), channels, 1, 1)
    scales[first : first + 2 * count] = torch.cat([scale, 2 - scale])
    return scales


def complementary_dropout(first: int, count: int) -> Callable[[Tensor], Tensor]:
    """Return that dropout, drawn anew for each feature map."""

    def drop(features: Tensor) -> Tensor:
        return features * dropout_scales(features, first, count, features.shape[1])

    return drop


def regrid(target: Tensor, maps: Tensor) -> Tensor:
    """Resample (B, H, W) to the grid of `maps`, by nearest neighbour."""
    return functional.interpolate(target.unsqueeze(1), maps.shape[-2:], mode="nearest-exact")[:, 0]
