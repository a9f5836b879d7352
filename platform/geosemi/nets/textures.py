"""Where fast Langevin chains start: a mixture of Gaussian textures, fitted without labels.

Each is stationary, so a colour basis and a spectrum stand in for its covariance matrix.
"""

import torch
from torch import Tensor, nn

_TEXTURES = 32
_KMEANS_ROUNDS = 20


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
        groups = _group_by_look(images)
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
        with torch.autocast(device.type, enabled=False):
            mixed: Tensor = (self.basis[chosen] @ along.flatten(2)).view_as(along)
        return (mixed + self.colour[chosen, :, None, None]).clamp(-1, 1)


def _group_by_look(images: Tensor) -> Tensor:
    """Cluster images by k-means on colour, contrast and roughness."""
    contrasts = [x.flatten(2).std(dim=2).mean(dim=1) for x in (images, images.diff(dim=3))]
    looks = torch.cat([images.mean(dim=(2, 3)), (torch.stack(contrasts, 1) + 1e-3).log()], dim=1)
    looks = (looks - looks.mean(dim=0)) / (looks.std(dim=0, correction=0) + 1e-6)
    centres = looks[:: max(1, len(looks) // _TEXTURES)][:_TEXTURES]
    for _ in range(_KMEANS_ROUNDS):
        groups = torch.cdist(looks, centres).argmin(dim=1)
        centres = torch.stack([looks[groups == group].mean(dim=0) for group in groups.unique()])
    return groups
