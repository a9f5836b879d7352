"""The network of the `vae` method."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from geosemi.nets.classifier import ClassifierSpec
from geosemi.nets.generative import Density
from geosemi.nets.patch_decoder import GRID, PatchDecoder

_FILL_ROUNDS = 4


class Vae(Density):
    """A VAE with a Gaussian likelihood of learnt variance.

    The head only reads the encoder's features.
    """

    objective = "elbo"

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
        """Return the posterior's mean and log-variance."""
        features = functional.adaptive_avg_pool2d(levels[-1], GRID).flatten(1)
        mean, log_variance = self.posterior(features).float().chunk(2, dim=1)
        return mean, log_variance.clamp(-20, 10)

    def costs(self, image: Tensor, levels: list[Tensor], noisy: bool) -> tuple[Tensor, Tensor]:
        """Return the reconstruction loss and the KL divergence, (B,) each, in nats per value."""
        mean, log_variance = self.infer(levels)
        latent = mean + (log_variance / 2).exp() * torch.randn_like(mean) if noisy else mean
        error = (self.decode(latent) - image).square().mean(dim=(1, 2, 3))
        width = self.log_spread + math.log(2 * math.pi) / 2
        divergence = (mean.square() + log_variance.exp() - 1 - log_variance).sum(dim=1) / 2
        return error / 2 * (-2 * self.log_spread).exp() + width, divergence / image[0].numel()

    def density_score(self, image: Tensor, levels: list[Tensor], logits: Tensor) -> Tensor:
        """Return the ELBO in nats per value, at the posterior's mean so that it is repeatable."""
        reconstruction, divergence = self.costs(image, levels, noisy=False)
        return -reconstruction - divergence

    def initial_samples(self, count: int) -> Tensor:
        return self.decode(self.head.weight.new_empty(count, self._latent).normal_())

    def fill(self, image: Tensor, missing: Tensor, steps: int | None) -> Tensor:
        for _ in range(_FILL_ROUNDS if steps is None else steps):
            image = image.lerp(self.decode(self.infer(self.encode(image))[0]), missing)
        return image
