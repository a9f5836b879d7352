"""The optimiser's settings, the learning-rate schedules, and the EMA of the weights."""

import copy
import math
from typing import Annotated, Generic, Literal

import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor, nn

from geosemi.nets.blocks import Network
from geosemi.settings import Fraction, Settings

_POLY_POWER = 0.9
_DROP, _DROPS_AT, _LONGEST_WARM_UP_BEFORE_DROPS = 0.3, (0.8, 0.9), 1000


class OptimiserConfig(Settings):
    HELP_GROUP = "Optimisation"

    learning_rate: PositiveFloat = 1e-4
    """AdamW's learning rate."""
    schedule: Literal["constant", "cosine", "poly", "drops"] = "constant"
    """Learning-rate schedule; drops is JEM's step decay."""
    warm_up: Fraction = 0.05
    """Fraction of the steps over which the learning rate rises, unless its schedule is constant."""
    weight_decay: NonNegativeFloat = 0
    """Decoupled weight decay, as in AdamW."""
    accumulate: PositiveInt = 1
    """Gradient accumulation: split each worker's batch into this many passes, to save memory."""
    ema: Annotated[float, Field(ge=0, lt=1)] = 0
    """Decay of an exponential moving average (EMA) of the weights, which becomes the model. 0 is
    off."""

    def rate_at(self, step: int, steps: int) -> float:
        if self.schedule == "constant":
            return self.learning_rate
        warmth, done = min(1.0, (step + 1) / (self.warm_up * steps or 1)), step / steps
        if self.schedule == "drops":
            warmth = min(1.0, max(warmth, (step + 1) / _LONGEST_WARM_UP_BEFORE_DROPS))
            return self.learning_rate * warmth * math.pow(_DROP, sum(done >= d for d in _DROPS_AT))
        cosine = (1 + math.cos(math.pi * done)) / 2
        left = cosine if self.schedule == "cosine" else math.pow(1 - done, _POLY_POWER)
        return self.learning_rate * warmth * left


class EMA(Generic[Network]):
    """An exponential moving average of a network's weights and batch statistics."""

    def __init__(self, original: Network, decay: float) -> None:
        self.network = copy.deepcopy(original).requires_grad_(False).eval()
        self._decay = decay
        self._mine, self._originals = _floats(self.network), _floats(original)

    @torch.no_grad()
    def update(self, step: int) -> None:
        """Update the average. It is a plain mean until there are 1 / (1 - decay) steps."""
        torch._foreach_lerp_(self._mine, self._originals, max(1 / (step + 1), 1 - self._decay))


def _floats(network: nn.Module) -> list[Tensor]:
    return [t for t in (*network.parameters(), *network.buffers()) if t.is_floating_point()]
