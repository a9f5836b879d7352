"""A mixture of Gaussian textures, fitted without labels: where Langevin chains start.

Each is stationary, so a colour basis and a spectrum stand in for its covariance matrix.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from geosemi.nets.linear_solver import conjugate_gradients

_TEXTURES = 32
_IMAGES_PER_TEXTURE = 16  # at least, or its spectrum would be that of one image
_KMEANS_ROUNDS = 20
_LEAST_AMPLITUDE = 2e-3  # the rounding error of 8 bits, so that no covariance is singular
_CONJUGATE_STEPS = 60


class Gaussians(NamedTuple):
    """One texture for each image of a batch."""

    mean: Tensor  # (B, C, 1, 1)
    basis: Tensor  # (B, C, C)
    amplitude: Tensor  # (B, C, H, W / 2 + 1)

    def times_covariance(self, image: Tensor, power: float) -> Tensor:
        """Multiply by a power of the covariance matrix: 0.5 colours white noise, and -1 solves."""
        return self._image(self._spectrum(image) * self.amplitude ** (2 * power))

    def drift(self, gradient: Tensor, limit: float) -> Tensor:
        """Multiply by the covariance, but move no frequency by over `limit` standard deviations."""
        whitened = self._spectrum(gradient) * self.amplitude
        return self._image(
            whitened * (limit / (whitened.abs() + 1e-20)).clamp(max=1) * self.amplitude
        )

    def _spectrum(self, image: Tensor) -> Tensor:
        spectrum: Tensor = torch.fft.rfft2(_mix(self.basis.mT, image), norm="ortho")
        return spectrum

    def _image(self, spectrum: Tensor) -> Tensor:
        side = spectrum.shape[-2]
        return _mix(self.basis, torch.fft.irfft2(spectrum, (side, side), norm="ortho"))

    def conditional_mean(self, image: Tensor, missing: Tensor, slope: Tensor | float = 0) -> Tensor:
        """Replace the pixels where `missing` (B, 1, H, W) is 1 by their mean given the others.

        Conjugate gradients solve for them, from the values in `image`. `slope` is the gradient of a
        linear term that is added to the log density.
        """

        def precision(values: Tensor) -> Tensor:
            return missing * self.times_covariance(values, -1)

        gradient = missing * slope - precision(image - self.mean)
        return image + conjugate_gradients(precision, gradient, (1, 2, 3), _CONJUGATE_STEPS)


def _mix(matrices: Tensor, image: Tensor) -> Tensor:
    """Multiply each pixel's bands by a matrix, in float32 under any autocast."""
    with torch.autocast(image.device.type, enabled=False):
        return (matrices @ image.flatten(2)).view(image.shape)


class Textures(nn.Module):
    shares: Tensor  # (M,)
    colour: Tensor  # (M, C)
    basis: Tensor  # (M, C, C): uncorrelated colours, as columns
    amplitude: Tensor  # (M, C, H, W / 2 + 1): the spectrum along each of them

    def __init__(self, bands: int, side: int) -> None:
        super().__init__()
        self._side = side
        self.register_buffer("shares", torch.ones(_TEXTURES))
        self.register_buffer("colour", torch.zeros(_TEXTURES, bands))
        self.register_buffer("basis", torch.zeros(_TEXTURES, bands, bands))
        self.register_buffer("amplitude", torch.zeros(_TEXTURES, bands, side, side // 2 + 1))

    @torch.no_grad()
    def fit(self, images: Tensor) -> None:
        groups = _cluster_by_appearance(images)
        self.shares.copy_(groups.bincount(minlength=_TEXTURES))
        for group in groups.unique().tolist():
            members = images[groups == group]
            colour = members.mean(dim=(0, 2, 3))
            centred = members - colour.view(-1, 1, 1)
            basis = torch.linalg.eigh(torch.einsum("ncyx,ndyx->cd", centred, centred))[1]
            along = torch.einsum("ncyx,cd->ndyx", centred, basis)
            power = torch.fft.rfft2(along, norm="ortho").abs().square().mean(dim=0)
            self.colour[group], self.basis[group] = colour, basis
            self.amplitude[group] = power.sqrt()

    def draw(self, count: int) -> Tensor:
        device, size = self.shares.device, (self._side, self._side)
        # Not multinomial, which waits for the GPU to check its input.
        chosen = (self.shares / self.shares.new_empty(count, _TEXTURES).exponential_()).argmax(1)
        white = torch.randn(count, self.colour.shape[1], *size, device=device)
        along = torch.fft.irfft2(torch.fft.rfft2(white) * self.amplitude[chosen], size)
        return (_mix(self.basis[chosen], along) + self.colour[chosen, :, None, None]).clamp(-1, 1)

    def log_density(self, image: Tensor) -> Tensor:
        """Return the mixture's log density (B,), in nats."""
        return self._log_joint(image).logsumexp(dim=1)

    def likeliest(self, image: Tensor) -> Gaussians:
        """Choose the texture that explains each image best."""
        return self._select(self._log_joint(image).argmax(dim=1))

    def _select(self, chosen: Tensor | slice) -> Gaussians:
        amplitude = self.amplitude[chosen].clamp(min=_LEAST_AMPLITUDE)
        return Gaussians(self.colour[chosen, :, None, None], self.basis[chosen], amplitude)

    def _log_joint(self, image: Tensor) -> Tensor:
        """Return log p(image, texture) as (B, M)."""
        side, all_of = self._side, self._select(slice(None))
        # Half of a real image's spectrum stands for both halves, but for its self-mirrored columns.
        repeats = 2 - (2 * torch.arange(side // 2 + 1, device=image.device) % side == 0).float()
        with torch.autocast(image.device.type, enabled=False):
            # The mean is at frequency 0 alone. At the others, band products serve all textures.
            means = image.float().mean(dim=(2, 3), keepdim=True)
            parts = torch.view_as_real(torch.fft.rfft2(image - means, norm="ortho"))
            products = torch.einsum("bcyxp,bdyxp->bcdyx", parts, parts)
            weights, basis = repeats / all_of.amplitude.square(), all_of.basis
            precision = torch.einsum("mce,mde,meyx->mcdyx", basis, basis, weights)
            offsets = torch.einsum("bmc,mce->bme", means.flatten(1)[:, None] - self.colour, basis)
            squares = products.flatten(1) @ precision.flatten(1).T
            squares = squares + side**2 * (offsets.square() * weights[..., 0, 0]).sum(dim=2)
        volume = (repeats * (all_of.amplitude.log() + math.log(2 * math.pi) / 2)).sum(dim=(1, 2, 3))
        return (self.shares / self.shares.sum()).log() - squares / 2 - volume


def _cluster_by_appearance(images: Tensor) -> Tensor:
    """Cluster images by k-means on colour, contrast and roughness."""
    contrasts = [x.flatten(2).std(dim=2).mean(dim=1) for x in (images, images.diff(dim=3))]
    looks = torch.cat([images.mean(dim=(2, 3)), (torch.stack(contrasts, 1) + 1e-3).log()], dim=1)
    looks = (looks - looks.mean(dim=0)) / (looks.std(dim=0, correction=0) + 1e-6)
    centres = looks[:: max(_IMAGES_PER_TEXTURE, len(looks) // _TEXTURES)][:_TEXTURES]
    for _ in range(_KMEANS_ROUNDS):
        groups = torch.cdist(looks, centres).argmin(dim=1)
        centres = torch.stack([looks[groups == group].mean(dim=0) for group in groups.unique()])
    return groups
