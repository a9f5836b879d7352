"""Adam, its learning rate over time, and the running average of the weights."""

import copy
import math
from typing import Annotated, Generic, Literal

import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor, nn

from geosemi.nets.blocks import Network
from geosemi.settings import Settings

_WARM_UP_SHARE = 0.05
_POLY_POWER = 0.9
_DROP, _DROPS_AT, _LONGEST_WARM_UP_BEFORE_DROPS = 0.3, (0.8, 0.9), 1000


class OptimiserConfig(Settings):
    HELP_GROUP = "Optimisation"

    learning_rate: PositiveFloat = 1e-4
    """Adam's learning rate."""
    schedule: Literal["constant", "cosine", "poly", "drops"] = "constant"
    """The rate over time: constant; or, after a warm-up, cosine, poly or JEM's two drops."""
    weight_decay: NonNegativeFloat = 0
    """Decoupled weight decay, as in AdamW."""
    accumulate: PositiveInt = 1
    """Passes that a worker splits its share of the batch into, to save memory."""
    ema: Annotated[float, Field(ge=0, lt=1)] = 0
    """Decay of a running average of the weights, which is then the model. 0 keeps none."""

    def rate_at(self, step: int, steps: int) -> float:
        if self.schedule == "constant":
            return self.learning_rate
        warmth, done = min(1.0, (step + 1) / (_WARM_UP_SHARE * steps)), step / steps
        if self.schedule == "drops":
            warmth = min(1.0, max(warmth, (step + 1) / _LONGEST_WARM_UP_BEFORE_DROPS))
            return self.learning_rate * warmth * math.pow(_DROP, sum(done >= d for d in _DROPS_AT))
        cosine = (1 + math.cos(math.pi * done)) / 2
        left = cosine if self.schedule == "cosine" else math.pow(1 - done, _POLY_POWER)
        return self.learning_rate * warmth * left


class EMA(Generic[Network]):
    """A copy of a network whose weights and batch statistics trail the original's."""

    def __init__(self, original: Network, decay: float) -> None:
        self.network = copy.deepcopy(original).requires_grad_(False).eval()
        self._decay = decay
        self._mine, self._originals = _floats(self.network), _floats(original)

    @torch.no_grad()
    def update(self, step: int) -> None:
        """A plain mean of all steps so far, until there are 1 / (1 - decay) of them."""
        torch._foreach_lerp_(self._mine, self._originals, max(1 / (step + 1), 1 - self._decay))


def _floats(network: nn.Module) -> list[Tensor]:
    return [t for t in (*network.parameters(), *network.buffers()) if t.is_floating_point()]
