"""Classifiers that also model the images, such as an energy-based model or a GAN."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor, nn

from geosemi.nets.classifier import Classifier, ClassifierSpec, GanSpec
from geosemi.nets.gan import NOISE, Discriminator, Generator
from geosemi.nets.langevin import gradient_of
from geosemi.nets.textures import Textures

_CANDIDATES = 32  # for each sample of a class
_ROUNDS_A_SAMPLE = 20  # a chain in training lives for about as many visits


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


class EnergyClassifier(Density):
    """Logits read as log p(x, y) (Grathwohl et al., 2020)."""

    def __init__(self, spec: ClassifierSpec) -> None:
        super().__init__(spec)
        assert spec.langevin
        self.langevin = spec.langevin
        self.textures = Textures(spec.bands, spec.side) if spec.langevin.has_textures else None

    def log_density(self, image: Tensor) -> Tensor:
        """Return the network's part of log p(x), up to a constant, as (B,)."""
        logits: Tensor = self(image)
        return logits.logsumexp(dim=1)

    @property
    def _base(self) -> Textures | None:
        """The density that the network's multiplies, if the chains keep to it."""
        return self.textures if self.langevin.form == "preconditioned" else None

    def density_score(self, image: Tensor, levels: list[Tensor], logits: Tensor) -> Tensor:
        learnt = logits.logsumexp(dim=1)
        return learnt + self._base.log_density(image) if self._base else learnt

    def run_chains(
        self,
        start: Tensor,
        steps: int | None = None,
        target: Callable[[Tensor], Tensor] | None = None,
    ) -> Tensor:
        """Take Langevin steps on `target`, by default `log_density`."""
        base = self._base.likeliest(start) if self._base else None
        return self.langevin.run(target or self.log_density, start, steps, base=base)

    def initial_samples(self, count: int) -> Tensor:
        if self.textures:
            return self.textures.draw(count)
        side = self.spec.side
        return self.head.weight.new_empty(count, self.spec.bands, side, side).uniform_(-1, 1)

    def refine(self, initial: Tensor, labels: Tensor | None, steps: int | None) -> Tensor:
        def joint(image: Tensor) -> Tensor:
            return self.log_density(image) if labels is None else self(image).gather(1, labels)

        return self.run_chains(initial, steps or _ROUNDS_A_SAMPLE * self.langevin.steps, joint)

    def fill(self, image: Tensor, missing: Tensor, steps: int | None) -> Tensor:
        if not self.textures:
            return self.langevin.run(self.log_density, image, steps, missing)
        gaussians, unknown = self.textures.likeliest(image), (missing > 0.5).float()
        image = gaussians.conditional_mean(image, unknown).clamp(-1, 1)
        if not self._base:
            return self.langevin.run(self.log_density, image, steps, missing)
        for _ in range(1 if steps is None else steps):  # towards the mode of the two's product
            image = gaussians.conditional_mean(image, unknown, gradient_of(self.log_density, image))
        return image.clamp(-1, 1)


class Gan(Generative):
    """A discriminator and its generator.

    Only training reads the extra logit for generated patches.
    """

    encoder: Discriminator

    def __init__(self, spec: ClassifierSpec) -> None:
        super().__init__(spec)
        assert isinstance(spec.encoder, GanSpec)
        self.head = nn.Linear(spec.encoder.width, spec.classes + 1)
        width, upsampling = spec.encoder.generator_width, spec.encoder.upsampling
        self.generator = Generator(spec.bands, spec.side, width, upsampling)

    def decide(self, features: Tensor) -> Tensor:
        return super().decide(features)[:, :-1]

    def initial_samples(self, count: int) -> Tensor:
        image: Tensor = self.generator(self.head.weight.new_empty(count, NOISE).normal_())
        return image
