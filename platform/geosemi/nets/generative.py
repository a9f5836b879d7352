"""Classifiers that also model the images: JEM's, the VAE and DEGAN's GAN."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn
from torch.nn import functional

from geosemi.nets.classifier import Classifier, ClassifierSpec, GanSpec
from geosemi.nets.gan import NOISE, Discriminator, Generator
from geosemi.nets.patch_decoder import GRID, PatchDecoder
from geosemi.nets.textures import Textures

_CANDIDATES = 32  # for each sample of a class
_ROUNDS_A_SAMPLE = 20  # a chain in training lives for about as many visits
_VAE_ROUNDS = 4


class Generative(Classifier, ABC):
    @abstractmethod
    def initial_samples(self, count: int) -> Tensor:
        """Samples that are quick to draw."""

    def refine(self, initial: Tensor, labels: Tensor | None, steps: int | None) -> Tensor:
        return initial

    def sample(self, count: int, label: int | None = None, steps: int | None = None) -> Tensor:
        """For a class, each starts from the one of several drafts that is most like it."""
        if label is None:
            return self.refine(self.initial_samples(count), None, steps)
        initial = [self.initial_samples(_CANDIDATES) for _ in range(count)]
        chosen = torch.stack([d[self(d).log_softmax(dim=1)[:, label].argmax()] for d in initial])
        return self.refine(chosen, torch.full((count, 1), label, device=chosen.device), steps)


class Density(Generative):
    """It also knows how likely an image is."""

    @abstractmethod
    def fill(self, image: Tensor, missing: Tensor, steps: int | None) -> Tensor:
        """Improve on a guess. `missing` (B, 1, H, W) is 1 where a pixel may change, else 0."""


class EnergyClassifier(Density):
    """Logits read as log p(x, y) (Grathwohl et al., 2020)."""

    def __init__(self, spec: ClassifierSpec) -> None:
        super().__init__(spec)
        assert spec.langevin
        self.langevin = spec.langevin
        self.textures = Textures(spec.bands, spec.side) if spec.langevin.form == "fast" else None

    def log_density(self, image: Tensor) -> Tensor:
        """(B,): log p(x), up to a constant."""
        logits: Tensor = self(image)
        return logits.logsumexp(dim=1)

    def initial_samples(self, count: int) -> Tensor:
        if self.textures:
            return self.textures.draw(count)
        side = self.spec.side
        return self.head.weight.new_empty(count, self.spec.bands, side, side).uniform_(-1, 1)

    def refine(self, initial: Tensor, labels: Tensor | None, steps: int | None) -> Tensor:
        def joint(image: Tensor) -> Tensor:
            return self.log_density(image) if labels is None else self(image).gather(1, labels)

        return self.langevin.run(joint, initial, steps or _ROUNDS_A_SAMPLE * self.langevin.steps)

    def fill(self, image: Tensor, missing: Tensor, steps: int | None) -> Tensor:
        return self.langevin.run(self.log_density, image, steps, missing)


class Vae(Density):
    """With a Gaussian likelihood of learnt width. The head only reads the encoder's features."""

    def __init__(self, spec: ClassifierSpec) -> None:
        super().__init__(spec)
        assert spec.latent
        self._latent, channels = spec.latent, self.encoder.channels[-1]
        self.posterior = nn.Linear(channels * GRID**2, 2 * spec.latent)
        self.expand = nn.Linear(spec.latent, channels * GRID**2)
        self.decoder = PatchDecoder(channels, spec.bands, spec.side)
        self.log_spread = nn.Parameter(torch.tensor(-2.0))

    def decode(self, latent: Tensor) -> Tensor:
        image: Tensor = self.decoder(self.expand(latent).unflatten(1, (-1, GRID, GRID)))
        return image

    def infer(self, levels: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The posterior's mean and log-variance."""
        features = functional.adaptive_avg_pool2d(levels[-1], GRID).flatten(1)
        mean, log_variance = self.posterior(features).float().chunk(2, dim=1)
        return mean, log_variance.clamp(-20, 10)

    def costs(self, image: Tensor, levels: list[Tensor], noisy: bool) -> tuple[Tensor, Tensor]:
        """(B,) each, in nats a value: the reconstruction's, and the posterior's KL divergence."""
        mean, log_variance = self.infer(levels)
        latent = mean + (log_variance / 2).exp() * torch.randn_like(mean) if noisy else mean
        error = (self.decode(latent) - image).square().mean(dim=(1, 2, 3))
        width = self.log_spread + math.log(2 * math.pi) / 2
        divergence = (mean.square() + log_variance.exp() - 1 - log_variance).sum(dim=1) / 2
        return error / 2 * (-2 * self.log_spread).exp() + width, divergence / image[0].numel()

    def elbo(self, image: Tensor, levels: list[Tensor]) -> Tensor:
        """In nats a value, at the posterior's mean so that it is repeatable."""
        reconstruction, divergence = self.costs(image, levels, noisy=False)
        return -reconstruction - divergence

    def initial_samples(self, count: int) -> Tensor:
        return self.decode(self.head.weight.new_empty(count, self._latent).normal_())

    def fill(self, image: Tensor, missing: Tensor, steps: int | None) -> Tensor:
        for _ in range(_VAE_ROUNDS if steps is None else steps):
            image = image.lerp(self.decode(self.infer(self.encode(image))[0]), missing)
        return image


class Gan(Generative):
    """Its head has one more logit, for generated patches, which only training reads."""

    encoder: Discriminator

    def __init__(self, spec: ClassifierSpec) -> None:
        super().__init__(spec)
        assert isinstance(spec.encoder, GanSpec)
        self.head = nn.Linear(spec.encoder.width, spec.classes + 1)
        self.generator = Generator(spec.bands, spec.side, spec.encoder.generator_width)

    def decide(self, features: Tensor) -> Tensor:
        return super().decide(features)[:, :-1]

    def initial_samples(self, count: int) -> Tensor:
        image: Tensor = self.generator(self.head.weight.new_empty(count, NOISE).normal_())
        return image
