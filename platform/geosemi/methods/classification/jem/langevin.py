"""Stochastic gradient Langevin dynamics: samples from a density that is known up to a factor."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from geosemi.methods.classification.jem.textures import Gaussians
from geosemi.nets.classifier import LangevinSpec

# As a fraction of a step's noise. Unbounded, the network learns to be so steep that chains explode.
_LONGEST_DRIFT = 0.25


def gradient_of(log_density: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    with torch.enable_grad():
        moving = x.detach().requires_grad_()
        # A mean over the batch would shrink each chain's step.
        (gradient,) = torch.autograd.grad(log_density(moving).sum(), moving)
    return gradient


class Langevin(LangevinSpec):
    """An SGLD sampler.

    `published` is x += step_size * gradient + noise * N(0, 1), and `fast` also clamps both.

    `coupled` is the papers' equation, x += a / 2 * gradient + N(0, a), whose samples follow the
    density itself. Its step i has a = step_size / (1 + i) ** decay.

    `preconditioned` is the Crank-Nicolson step (Cotter et al., 2013) around a Gaussian with the
    covariance C: it follows C * gradient, and replaces the fraction `noise` of the texture by a
    new draw. So every scale moves by the same share of its own spread.
    """

    @property
    def has_textures(self) -> bool:
        return self.form in ("fast", "preconditioned")

    def run(
        self,
        log_density: Callable[[Tensor], Tensor],
        x: Tensor,
        steps: int | None = None,
        free: Tensor | None = None,
        base: Gaussians | None = None,
    ) -> Tensor:
        """Run the chains from `x`.

        Where `free` is given, only its values move, and without noise: towards a mode.
        `preconditioned` needs each chain's Gaussian as `base`.
        """
        for i in range(self.steps if steps is None else steps):
            gradient = gradient_of(log_density, x)
            size, noise = self.step_size, self.noise
            if self.form == "coupled":
                variance = self.step_size / (1 + i) ** self.decay
                size, noise = variance / 2, math.sqrt(variance)
            elif self.form == "fast":
                gradient.clamp_(-1, 1)
            if free is not None:
                x = x.addcmul(gradient, free, value=size)
            elif base:
                draw = base.times_covariance(torch.randn(x.shape, device=x.device), 0.5)
                drift = base.drift(size * gradient, _LONGEST_DRIFT * noise)
                x = base.mean.lerp(x, math.sqrt(1 - noise**2)) + drift + noise * draw
            else:
                # A contiguous tensor is filled several times faster.
                draw = torch.randn(x.shape, device=x.device)
                x = x.add(gradient, alpha=size).add_(draw, alpha=noise)
            if self.has_textures:
                x.clamp_(-1, 1)
        return x
