"""Improved Fisher vectors (Perronnin et al., 2010) of a feature map's cells."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional


class FisherVectors(nn.Module):
    """A mixture of diagonal Gaussians, which is fitted elsewhere."""

    weights: Tensor
    means: Tensor
    variances: Tensor

    def __init__(self, gaussians: int, channels: int) -> None:
        super().__init__()
        self.register_buffer("weights", torch.full((gaussians,), 1 / gaussians))
        self.register_buffer("means", torch.zeros(gaussians, channels))
        self.register_buffer("variances", torch.ones(gaussians, channels))
        self.size = 2 * gaussians * channels

    def forward(self, maps: Tensor) -> Tensor:
        """Encode (B, C, H, W) as unit vectors (B, size): the means' block, then the variances'."""
        cells_bnc = maps.flatten(2).mT.to(self.means.dtype)
        blocks, log_densities = [], []
        # A Gaussian at a time: expanding the squares would lose the digits of a narrow one.
        for mean, variance in zip(self.means, self.variances, strict=True):
            distances = ((cells_bnc - mean).square() / variance).sum(dim=2)
            log_densities.append(-(distances + variance.log().sum()) / 2)
        shares_gbn = (torch.stack(log_densities) + self.weights.log()[:, None, None]).softmax(dim=0)
        shares_gbn = shares_gbn / self.weights.sqrt()[:, None, None]
        for shares, mean, variance in zip(shares_gbn, self.means, self.variances, strict=True):
            standard = (cells_bnc - mean) / variance.sqrt()
            moments = torch.stack([standard, (standard.square() - 1) / math.sqrt(2)], dim=1)
            blocks.append((shares[:, None, :, None] * moments).mean(dim=2))
        vectors = torch.stack(blocks, dim=2).flatten(1)
        return functional.normalize(vectors.sign() * vectors.abs().sqrt())
