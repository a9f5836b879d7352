"""Label propagation (Zhou et al., 2004) over nearest neighbours, without an N x N matrix."""

import torch
from torch import Tensor
from torch.nn import functional

from geosemi.nets.linear_solver import conjugate_gradients

_BLOCK_VALUES = 1 << 24
_SHARPNESS = 3
_BALANCING_ROUNDS = 20


def nearest_neighbours(points: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the cosines and indices of the `count` nearest neighbours of unit vectors (N, D)."""
    found, rows = [], max(1, _BLOCK_VALUES // len(points))
    for start in range(0, len(points), rows):
        cosines = points[start : start + rows] @ points.T
        cosines.diagonal(start).fill_(-1)
        found.append(cosines.topk(min(count, len(points) - 1), dim=1))
    return torch.cat([f.values for f in found]), torch.cat([f.indices for f in found])


def propagate(cosines: Tensor, neighbours: Tensor, seeds: Tensor, reach: float) -> Tensor:
    """Solve (I - reach * S) Z = seeds, where S is the symmetric, normalised graph."""
    weights = cosines.clamp(min=0) ** _SHARPNESS
    degrees = weights.sum(dim=1).index_add(0, neighbours.flatten(), weights.flatten())
    scale = degrees.clamp(min=1e-12).rsqrt()
    weights = (weights * scale[:, None] * scale[neighbours]).unsqueeze(2)

    def apply(z: Tensor) -> Tensor:
        spread = torch.zeros_like(z)
        for weight, neighbour in zip(weights.unbind(1), neighbours.unbind(1), strict=True):
            spread.addcmul_(weight, z[neighbour]).index_add_(0, neighbour, weight * z)
        return z - reach * spread

    steps = round(10 / (1 - reach) ** 0.5)  # they grow with the root of the condition number
    return conjugate_gradients(apply, seeds, 0, steps).clamp(min=0)


def balance(scores: Tensor, shares: Tensor, strength: float) -> Tensor:
    """Normalise rows to probabilities whose mean approaches `shares` (Sinkhorn and Knopp)."""
    pull = torch.ones_like(shares)
    for _ in range(_BALANCING_ROUNDS):
        pull *= shares / functional.normalize(scores * pull, p=1).mean(dim=0).clamp(min=1e-12)
    return functional.normalize(scores * pull**strength, p=1)
