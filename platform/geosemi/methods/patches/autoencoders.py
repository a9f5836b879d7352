"""The rivals with a decoder: BerundaNet for classification, and the VAE."""

from typing import Annotated

import torch
from pydantic import Field, NonNegativeFloat, PositiveInt
from torch import Tensor, nn

from geosemi.methods.base import Batch
from geosemi.methods.patches.base import Classification, Counts, TrainedConfig
from geosemi.nets.classifier import Classifier, ClassifierSpec
from geosemi.nets.generative import Vae
from geosemi.nets.patch_decoder import PatchDecoder


class BerundaConfig(TrainedConfig):
    lambda_: Annotated[NonNegativeFloat, Field(alias="lambda")] = 2.0
    """Weight of BerundaNet's L1 reconstruction."""


class _WithDecoder(nn.Module):
    def __init__(self, classifier: Classifier) -> None:
        super().__init__()
        self.classifier, spec = classifier, classifier.spec
        self.decoder = PatchDecoder(classifier.encoder.channels[-1], spec.bands, spec.side)

    def forward(self, image: Tensor) -> tuple[Tensor, Tensor]:
        levels = self.classifier.encode(image)
        return self.classifier.decide(self.classifier.pool(levels)), self.decoder(levels[-1])


class Berunda(Classification[BerundaConfig]):
    config_type = BerundaConfig

    def build(self, student: Classifier) -> nn.Module:
        return _WithDecoder(student)

    def losses(self, batch: Batch, counts: Counts) -> dict[str, Tensor]:
        image = torch.cat(
            [self.config.vary(batch.image[: batch.labelled]), batch.image[batch.labelled :]]
        )
        with self.context.backend.autocast():
            logits, output = self.prepared(image)
        cross_entropy = self.cross_entropy(logits[: batch.labelled], batch, counts)
        error = (output - image).abs().mean() * batch.labelled / counts.labelled
        total = cross_entropy + self.config.lambda_ * error
        return {"total": total, "cross_entropy": cross_entropy, "reconstruction": error}


class VaeConfig(TrainedConfig):
    latent: PositiveInt = 128
    """Dimensions of the VAE's code."""

    def network_spec(self, bands: int, side: int, classes: int) -> ClassifierSpec:
        return super().network_spec(bands, side, classes).model_copy(update={"latent": self.latent})


class _WithCosts(nn.Module):
    def __init__(self, vae: Vae) -> None:
        super().__init__()
        self.vae = vae

    def forward(self, image: Tensor, labelled: int) -> tuple[Tensor, ...]:
        vae = self.vae
        levels = vae.encode(image)
        logits = vae.decide(vae.pool(levels)[:labelled].detach())  # labels never reach the VAE
        return logits, *vae.costs(image[labelled:], [levels[-1][labelled:]], noisy=True)


class VaeMethod(Classification[VaeConfig]):
    config_type = VaeConfig

    def build(self, student: Vae) -> nn.Module:  # type: ignore[override]
        return _WithCosts(student)

    def losses(self, batch: Batch, counts: Counts) -> dict[str, Tensor]:
        image = torch.cat(
            [self.config.vary(batch.image[: batch.labelled]), batch.image[batch.labelled :]]
        )
        with self.context.backend.autocast():
            logits, *costs = self.prepared(image, batch.labelled)
        reconstruction, divergence = (cost.sum() / counts.labelled for cost in costs)
        cross_entropy = self.cross_entropy(logits, batch, counts)
        return {
            "total": cross_entropy + reconstruction + divergence,
            "cross_entropy": cross_entropy,
            "reconstruction": reconstruction,
            "kl_divergence": divergence,
        }
