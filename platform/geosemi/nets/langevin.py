"""Stochastic gradient Langevin dynamics: samples from a density that is known up to a factor."""

import math
from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from datasets_ingest.storage.documents import Record

Form = Literal["published", "fast", "coupled"]


class Langevin(Record):
    """An SGLD sampler.

    `published` is x += step_size * gradient + noise * N(0, 1), and `fast` also clamps both.

    `coupled` is the papers' equation, x += a / 2 * gradient + N(0, a), whose samples follow the
    density itself. Its step i has a = step_size / (1 + i) ** decay.
    """

    form: Form
    steps: int
    step_size: float
    noise: float
    decay: float

    def run(
        self,
        log_density: Callable[[Tensor], Tensor],
        x: Tensor,
        steps: int | None = None,
        free: Tensor | None = None,
    ) -> Tensor:
        """Run the chains from `x`.

        Where `free` is given, only its values move, and without noise: towards a mode.
        """
        for i in range(self.steps if steps is None else steps):
            with torch.enable_grad():
                moving = x.detach().requires_grad_()
                # A mean over the batch would shrink each chain's step.
                (gradient,) = torch.autograd.grad(log_density(moving).sum(), moving)
            size, noise = self.step_size, self.noise
            if self.form == "coupled":
                variance = self.step_size / (1 + i) ** self.decay
                size, noise = variance / 2, math.sqrt(variance)
            elif self.form == "fast":
                gradient.clamp_(-1, 1)
            if free is None:
                # A contiguous tensor is filled several times sooner.
                shake = torch.randn(x.shape, device=x.device)
                x = x.add(gradient, alpha=size).add_(shake, alpha=noise)
            else:
                x = x.addcmul(gradient, free, value=size)
            if self.form == "fast":
                x.clamp_(-1, 1)
        return x
