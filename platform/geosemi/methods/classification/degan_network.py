"""DEGAN's classifier: a linear SVM on the joined features of its networks."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from geosemi.nets.classifier import Classifier, ClassifierSpec
from geosemi.nets.fisher import FisherVectors
from geosemi.nets.generative import Gan


class Fused(Gan):
    """The fused classifier.

    Its levels are each network's maps and dense features, the GAN's first.
    """

    def __init__(self, spec: ClassifierSpec) -> None:
        super().__init__(spec)
        assert spec.fusion
        width, fusion = self.encoder.channels[-1], spec.fusion
        maps, dense, self.transfer = [width], [width], None
        if fusion.encoder:
            alone = {"encoder": fusion.encoder, "fusion": None}
            self.transfer = Classifier(spec.model_copy(update=alone))
            maps.append(self.transfer.encoder.channels[0])
            dense.append(self.transfer.encoder.channels[1])
        coders = [FisherVectors(fusion.gaussians, size) for size in maps if fusion.gaussians]
        self.fisher, self._dense = nn.ModuleList(coders), sum(dense)
        self._weights = (fusion.discriminator_weight, 1)
        self.svm = nn.Linear(self._dense + sum(coder.size for coder in coders), spec.classes)

    def encode(self, image: Tensor) -> list[Tensor]:
        (maps,) = super().encode(image)
        return [maps, maps, *(self.transfer.encode(image)[:2] if self.transfer else ())]

    def pool(self, levels: list[Tensor]) -> Tensor:
        """Return normalised blocks: the dense features, then the Fisher vectors."""
        with torch.autocast(levels[0].device.type, enabled=False):
            dense = [functional.normalize(level.float().mean(dim=(2, 3))) for level in levels[1::2]]
            coded = [coder(maps) for coder, maps in zip(self.fisher, levels[::2], strict=False)]
        blocks = (
            b * w for kind in (dense, coded) for b, w in zip(kind, self._weights, strict=False)
        )
        return torch.cat(list(blocks), dim=1)

    def brief(self, features: Tensor) -> Tensor:
        return features[:, : self._dense]

    def decide(self, features: Tensor) -> Tensor:
        with torch.autocast(features.device.type, enabled=False):
            margins: Tensor = self.svm(features)
        return margins
