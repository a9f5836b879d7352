"""A VAE, with a linear head that reads its encoder."""

from pydantic import PositiveInt
from torch import Tensor, nn

from geosemi.methods.base import Batch
from geosemi.methods.classification.base import ClassificationConfig, ClassificationMethod, Counts
from geosemi.methods.classification.vae_network import Vae
from geosemi.nets.classifier import ClassifierSpec


class VaeConfig(ClassificationConfig):
    latent: PositiveInt = 128
    """Dimensions of the VAE's latent space."""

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


class VaeMethod(ClassificationMethod[VaeConfig]):
    config_type = VaeConfig
    generates = has_density = True

    def build(self, student: Vae) -> nn.Module:  # type: ignore[override]
        return _WithCosts(student)

    def losses(self, batch: Batch, counts: Counts) -> dict[str, Tensor]:
        image = self.all_images(batch)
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
