"""DEGAN's networks: the GAN, the fine-tuned encoder, and a linear SVM on the features of both."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from geosemi.methods.classification.degan.fisher import FisherVectors
from geosemi.methods.classification.degan.gan import NOISE, Discriminator, Generator
from geosemi.nets.blocks import Encoder
from geosemi.nets.classifier import Classifier, ClassifierSpec, GanSpec, TimmSpec
from geosemi.nets.generative import Generative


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

    def make_encoder(self) -> Encoder:
        assert isinstance(self.spec.encoder, GanSpec)
        return Discriminator(self.spec.bands, self.spec.side, self.spec.encoder.width)

    def decide(self, features: Tensor) -> Tensor:
        return super().decide(features)[:, :-1]

    def initial_samples(self, count: int) -> Tensor:
        image: Tensor = self.generator(self.head.weight.new_empty(count, NOISE).normal_())
        return image


class Transfer(Classifier):
    """A whole pretrained network, with a layer added after its own classes."""

    def make_encoder(self) -> Encoder:
        from geosemi.methods.classification.degan.transfer import TransferEncoder

        assert isinstance(self.spec.encoder, TimmSpec)
        return TransferEncoder(self.spec.encoder.name, self.spec.bands, self.spec.encoder.stride)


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
            self.transfer = Transfer(spec.model_copy(update=alone))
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
