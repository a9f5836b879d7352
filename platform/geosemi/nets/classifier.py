"""The network that a saved classifier holds: an encoder, a mean over its maps, and a head."""

from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from datasets_ingest.storage.documents import Record
from geosemi.nets.blocks import Encoder
from geosemi.nets.wide_resnet import WideResNet

Form = Literal["published", "fast", "coupled", "preconditioned"]
Upsampling = Literal["transposed", "resize"]


class WideResNetSpec(Record):
    depth: int
    width: int
    fold: int
    norm: bool
    detail: float


class TimmSpec(Record):
    name: str
    stride: int
    size: int  # patches are resized to it
    whole: bool = False  # with the layers that gave its own classes
    std_pooling: bool = False  # of a transformer, on three normalised blocks


class GanSpec(Record):
    width: int  # of the discriminator, which is the encoder
    generator_width: int
    upsampling: Upsampling = "transposed"


class LangevinSpec(Record):
    form: Form
    steps: int
    step_size: float
    noise: float
    decay: float


class FusionSpec(Record):
    """The features that a fused classifier's SVM reads, beside the discriminator's dense ones."""

    encoder: TimmSpec | None
    gaussians: int  # of the Fisher vectors. 0 for none
    discriminator_weight: float = 1  # the length of its blocks. The encoder's have 1


class ClassifierSpec(Record):
    """All that is needed to build the network again."""

    encoder: WideResNetSpec | TimmSpec | GanSpec
    bands: int
    side: int
    classes: int
    langevin: LangevinSpec | None = None  # JEM's
    input_noise: float = 0  # the standard deviation that it learnt its classes with
    latent: int | None = None  # the size of a variational autoencoder's code
    fusion: FusionSpec | None = None
    peer: TimmSpec | None = None  # co-training's second encoder

    @property
    def has_density(self) -> bool:
        return bool(self.langevin or self.latent)

    @property
    def is_generative(self) -> bool:
        return self.has_density or isinstance(self.encoder, GanSpec)


class Classifier(nn.Module):
    """Maps (B, bands, side, side), from -1 to 1, to float32 logits (B, classes)."""

    objective: str | None = None  # names `density_score` if that, not accuracy, selects the model
    _noise: Tensor

    def __init__(self, spec: ClassifierSpec) -> None:
        super().__init__()
        self.spec = spec
        self.encoder = self.make_encoder()
        self._with_std = isinstance(spec.encoder, TimmSpec) and spec.encoder.std_pooling
        channels = sum(self.encoder.channels[-self.encoder.pooled :])
        self.head = nn.Linear(channels * (1 + self._with_std), spec.classes)
        if spec.input_noise:
            shape, random = (spec.bands, spec.side, spec.side), torch.Generator().manual_seed(0)
            self.register_buffer("_noise", spec.input_noise * torch.randn(shape, generator=random))

    def make_encoder(self) -> Encoder:
        bands, spec = self.spec.bands, self.spec.encoder
        if not isinstance(spec, TimmSpec):
            return WideResNet(bands, **spec.model_dump())
        from geosemi.nets.timm_encoder import TimmEncoder

        return TimmEncoder(spec.name, bands, spec.stride, tokens=spec.std_pooling)

    def forward(self, image: Tensor) -> Tensor:
        return self.decide(self.pool(self.encode(image)))

    @property
    def heads(self) -> list[nn.Linear]:
        """The layers that read the pooled features, each its own part of them."""
        return [self.head]

    def as_trained(self, image: Tensor) -> Tensor:
        """Add any noise that the network expects. It is one fixed draw, so predictions repeat."""
        return image + self._noise if self.spec.input_noise else image

    def encode(self, image: Tensor) -> list[Tensor]:
        if isinstance(self.spec.encoder, TimmSpec) and image.shape[-1] != self.spec.encoder.size:
            size = self.spec.encoder.size
            image = functional.interpolate(
                image, size, mode="bilinear", antialias=size < image.shape[-1]
            )
        levels: list[Tensor] = self.encoder(image.contiguous(memory_format=torch.channels_last))
        return levels

    def pool(self, levels: list[Tensor]) -> Tensor:
        """Pool the last levels: land cover is texture, of which the very last has little."""
        read = [level.float() for level in levels[-self.encoder.pooled :]]
        pooled = [level.mean(dim=(2, 3)) for level in read]
        if self._with_std:  # the floor keeps the gradient of a constant channel finite
            pooled += [(level.var(dim=(2, 3), correction=0) + 1e-8).sqrt() for level in read]
        return torch.cat(pooled, dim=1)

    def brief(self, features: Tensor) -> Tensor:
        """Select the features by which patches are compared."""
        return features

    def ood_scores(self, image: Tensor) -> dict[str, Tensor]:
        """Return any costly scores of its own, which are higher for familiar images."""
        return {}

    def density_score(self, image: Tensor, levels: list[Tensor], logits: Tensor) -> Tensor:
        """Return a score (B,) that is higher for images like the training data."""
        return logits.logsumexp(dim=1)

    def decide(self, features: Tensor) -> Tensor:
        with torch.autocast(features.device.type, enabled=False):  # an energy needs the digits
            logits: Tensor = self.head(features)
        return logits


class Pair(Classifier):
    """Two encoders with a head each. For each patch, the more confident one decides."""

    def __init__(self, spec: ClassifierSpec) -> None:
        super().__init__(spec)
        self.peer = Classifier(spec.model_copy(update={"encoder": spec.peer, "peer": None}))

    @property
    def heads(self) -> list[nn.Linear]:
        return [self.head, self.peer.head]

    def encode(self, image: Tensor) -> list[Tensor]:
        return [*super().encode(image), *self.peer.encode(image)]

    def pool(self, levels: list[Tensor]) -> Tensor:
        own = len(self.encoder.channels)
        return torch.cat([super().pool(levels[:own]), self.peer.pool(levels[own:])], dim=1)

    def decide(self, features: Tensor) -> Tensor:
        ours, theirs = features.tensor_split([self.head.in_features], dim=1)
        first, second = super().decide(ours).log_softmax(1), self.peer.decide(theirs).log_softmax(1)
        return torch.where(first.amax(1, True) >= second.amax(1, True), first, second)
