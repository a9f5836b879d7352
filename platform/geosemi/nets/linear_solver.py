"""Solves linear systems that are too large to write down."""

from collections.abc import Callable

import torch
from torch import Tensor

_TOLERANCE = 1e-12  # of the squared residual, relative to the first


def conjugate_gradients(
    multiply: Callable[[Tensor], Tensor], target: Tensor, dim: int | tuple[int, ...], steps: int
) -> Tensor:
    """Solve multiply(x) = target for a symmetric, positive definite operator.

    A vector lies along `dim`, and the other dimensions hold independent systems.
    """

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum(dim, keepdim=True)

    solution, residual, direction = torch.zeros_like(target), target, target
    tolerance = _TOLERANCE * (length := dot(residual, residual))
    for _ in range(steps):
        product, unsolved = multiply(direction), length > tolerance
        size = torch.where(unsolved, length / dot(direction, product), 0)
        solution, residual = solution + size * direction, residual - size * product
        length, before = dot(residual, residual), length
        direction = residual + torch.where(unsolved, length / before, 0) * direction
    return solution
