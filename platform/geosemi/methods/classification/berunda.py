"""BerundaNet for classification: a decoder reconstructs every patch."""

from typing import Annotated

from pydantic import Field, NonNegativeFloat
from torch import Tensor, nn

from geosemi.methods.base import Batch
from geosemi.methods.classification.base import ClassificationConfig, ClassificationMethod, Counts
from geosemi.nets.classifier import Classifier
from geosemi.nets.patch_decoder import PatchDecoder


class BerundaConfig(ClassificationConfig):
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


class Berunda(ClassificationMethod[BerundaConfig]):
    config_type = BerundaConfig

    def build(self, student: Classifier) -> nn.Module:
        return _WithDecoder(student)

    def losses(self, batch: Batch, counts: Counts) -> dict[str, Tensor]:
        image = self.all_images(batch)
        with self.context.backend.autocast():
            logits, output = self.prepared(image)
        cross_entropy = self.cross_entropy(logits[: batch.labelled], batch, counts)
        error = (output - image).abs().mean() * batch.labelled / counts.labelled
        total = cross_entropy + self.config.lambda_ * error
        return {"total": total, "cross_entropy": cross_entropy, "reconstruction": error}
