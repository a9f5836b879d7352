"""The settings of DEGAN's stages."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from geosemi.methods.classification.base import AugmentationConfig, ClassifierConfig
from geosemi.methods.optimisation import OptimiserConfig
from geosemi.nets.blocks import Weights
from geosemi.nets.classifier import ClassifierSpec, FusionSpec, GanSpec, TimmSpec, Upsampling
from geosemi.settings import Fraction


class WholeEncoderConfig(ClassifierConfig):
    """Its encoder keeps the layers that gave its own classes."""

    def timm_spec(self, side: int) -> TimmSpec:
        return super().timm_spec(side).model_copy(update={"whole": True})

    def build_encoder(self, bands: int, weights: Weights | None) -> Any:
        from geosemi.methods.classification.degan.transfer import TransferEncoder

        return TransferEncoder(str(self.encoder), bands, self.encoder_stride, weights)


class DeganConfig(WholeEncoderConfig, AugmentationConfig, OptimiserConfig):
    width: PositiveInt = 384
    generator_width: PositiveInt = 512
    """Channels of the generator's first maps, and of the diversity network's last."""
    generator_lr_mult: PositiveFloat = 0.5
    """The generator's learning rate, as a multiple of --learning-rate."""
    upsampling: Upsampling = "transposed"
    """The generator's layers: transposed convolutions, or upsampling and a convolution, which
    leaves no checkerboard."""
    feature_matching: Literal["sum", "mean"] = "sum"
    """How feature matching joins the discriminator's channels. A sum drowns the entropy bound."""
    norm_momentum: Annotated[float, Field(gt=0, le=1)] = 0.1
    """Momentum of the discriminator's batch statistics, which the generator's step reads."""
    use_unlabelled: bool = True
    """Train the GAN on unlabelled patches too, and not on the labelled ones alone."""
    adversarial_weight: NonNegativeFloat = 1
    """Weight of the real-or-generated loss, relative to the cross-entropy of the classes."""
    entropy_weight: NonNegativeFloat = 0.1
    """Weight of the conditional entropy of unlabelled patches."""
    entropy_ramp: Fraction = 0
    """Fraction of the steps over which the weights of the entropy and the balance rise from 0."""
    balance_weight: NonNegativeFloat = 0
    """Weight of the divergence between the labels' class shares and those predicted for unlabelled
    patches."""
    diversity_weight: NonNegativeFloat = 0.01
    """Weight of the entropy bound. 0 leaves the diversity network out."""
    transfer: bool = True
    """Fine-tune --encoder, by default vgg16, and concatenate its features with the
    discriminator's."""
    encoder_steps: PositiveInt = 15_000
    """Steps of the encoder's fine-tuning."""
    encoder_batch_size: PositiveInt | None = None
    """Batch size of the encoder's fine-tuning. Default: --batch-size."""
    encoder_learning_rate: PositiveFloat = 1e-3
    """SGD's learning rate in the encoder's fine-tuning."""
    encoder_dropout: Annotated[float, Field(ge=0, lt=1)] = 0
    """Dropout in the encoder's fine-tuning, where it has dropout layers as VGG-16 does."""
    freeze_norm: bool = True
    fisher: bool = True
    """Concatenate the Fisher vectors of each network's feature maps with its dense features."""
    gaussians: Annotated[int, Field(ge=1, le=256)] = 8
    """Components of the Fisher vectors' mixtures."""
    discriminator_weight: NonNegativeFloat = 1
    """L2 norm of the discriminator's features. The encoder's have 1, so 0 is the encoder alone."""
    svm_c: PositiveFloat = 10
    """The SVM's regularisation parameter C."""

    @property
    def unlabelled(self) -> int:
        return int(self.use_unlabelled)

    @property
    def trained_encoder(self) -> None:
        return None  # not in the GAN

    @property
    def advice_without_weights(self) -> str:
        return (
            " (for vgg16: model.safetensors of timm/vgg16.tv_in1k there, or torchvision's "
            "vgg16-397923af.pth), or run without that branch: --no-transfer"
        )

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        config = super().parse(values)
        return config if config.transfer else config.model_copy(update={"encoder": None})

    def unused(self) -> dict[str, str]:
        unused = super().unused()
        unused |= {} if self.transfer else {"encoder": "--no-transfer leaves the encoder out"}
        of_unlabelled = ("entropy_weight", "entropy_ramp", "balance_weight")
        unused |= dict.fromkeys(
            () if self.use_unlabelled else of_unlabelled, "--no-use-unlabelled is set"
        )
        unused |= {} if self.encoder else {"discriminator_weight": "there is no --encoder"}
        return unused | ({} if self.fisher else {"gaussians": "--no-fisher is set"})

    def network_spec(self, bands: int, side: int, classes: int) -> ClassifierSpec:
        gan = GanSpec(**self.model_dump(include=set(GanSpec.model_fields)))
        return ClassifierSpec(encoder=gan, bands=bands, side=side, classes=classes)

    def fusion_spec(self, side: int) -> FusionSpec:
        return FusionSpec(
            encoder=self.timm_spec(side) if self.encoder else None,
            gaussians=self.gaussians * self.fisher,
            discriminator_weight=self.discriminator_weight if self.encoder else 1,
        )
