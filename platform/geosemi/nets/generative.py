"""Classifiers that also model the images, such as an energy-based model or a GAN."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from geosemi.nets.classifier import Classifier

_CANDIDATES = 32  # for each sample of a class


class Generative(Classifier, ABC):
    @abstractmethod
    def initial_samples(self, count: int) -> Tensor:
        """Draw samples cheaply, for `refine` to improve."""

    def refine(self, initial: Tensor, labels: Tensor | None, steps: int | None) -> Tensor:
        return initial

    def sample(self, count: int, label: int | None = None, steps: int | None = None) -> Tensor:
        """Draw samples. For a class, each starts from the best of several candidates."""
        if label is None:
            return self.refine(self.initial_samples(count), None, steps)
        initial = [self.initial_samples(_CANDIDATES) for _ in range(count)]
        chosen = torch.stack([d[self(d).log_softmax(dim=1)[:, label].argmax()] for d in initial])
        return self.refine(chosen, torch.full((count, 1), label, device=chosen.device), steps)


class Density(Generative):
    """A generative classifier that can also tell how likely an image is."""

    @abstractmethod
    def fill(self, image: Tensor, missing: Tensor, steps: int | None) -> Tensor:
        """Improve on a guess. `missing` (B, 1, H, W) is 1 where a pixel may change, else 0."""
