"""Pretrained encoders: the settings that choose one, and the weights that a run starts from."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, NamedTuple

from pydantic import BeforeValidator, Field
from torch import nn

from datasets_ingest.schema.manifest import Bands
from geosemi.methods.data import Data
from geosemi.nets.blocks import Weights, seeded
from geosemi.settings import Settings

if TYPE_CHECKING:  # timm is slow to import
    from geosemi.nets.timm_encoder import TimmEncoder


FEATURES = "features"  # in place of a path: the frozen encoder that gives a task its targets


class NamedEncoder(NamedTuple):
    config: "EncoderConfig"
    file_setting: str  # the one that may name its weights


class EncoderConfig(Settings):
    HELP_GROUP = "Network"
    TAKES_DEFAULT_ENCODER: ClassVar[bool] = False  # if the user names none

    encoder: Annotated[str, Field(min_length=1)] | None = None
    """A pretrained encoder: a timm network such as resnet34, or facebook/dinov2-small."""
    encoder_stride: Annotated[
        Literal[8, 16, 32], BeforeValidator(lambda v: int(v) if str(v).isdecimal() else v)
    ] = 32
    """Output stride of the timm encoder. Its deeper stages are dropped."""

    def encoders(self) -> dict[str, NamedEncoder]:
        """List the method's timm encoders, by their paths in its network."""
        return {"encoder": NamedEncoder(self, "weights")} if self.encoder else {}

    @property
    def trained_encoder(self) -> str | None:
        """The encoder, if it is a part of the method's network."""
        return self.encoder

    @property
    def reads_tokens(self) -> bool:
        """Whether a transformer gives its blocks as they are, in place of a pyramid."""
        return False

    def build_encoder(self, bands: int, weights: Weights | None) -> "TimmEncoder":
        from geosemi.nets.timm_encoder import TimmEncoder

        return TimmEncoder(
            str(self.encoder), bands, self.encoder_stride, weights, self.reads_tokens
        )

    @property
    def advice_without_weights(self) -> str:
        """The end of the message about pretrained weights that cannot be downloaded."""
        return ", or train without: --no-pretrained"

    def unused(self) -> dict[str, str]:
        keys = [key for key in self.fields() if key.startswith("encoder_") or key == "freeze_norm"]
        return super().unused() | dict.fromkeys(
            () if self.encoder else keys, "there is no --encoder"
        )


class NetworkConfig(EncoderConfig):
    """The settings of a method with a network of its own."""

    @abstractmethod
    def make_network(self, data: Data) -> nn.Module:
        """Build the network that is saved, with random weights."""


class EncoderWeights(NamedTuple):
    tensors: Weights
    source: str  # for messages


class Teacher(NamedTuple):
    module: nn.Module
    bands: Bands  # what its input is normalised with


@dataclass(frozen=True)
class Pretrained:
    """What a run starts from. The driver has read it, so that workers need no hub or file."""

    encoders: Mapping[str, EncoderWeights] = field(default_factory=dict)  # as the config names them
    inherited: Weights | None = None  # the whole network of --init-from
    teacher: Teacher | None = None

    def weights(self, config: NetworkConfig, data: Data) -> Weights | None:
        """Return the first weights of the config's network, or None if all are random."""
        if self.inherited or not (self.encoders and config.trained_encoder):
            return self.inherited
        return self.network(config, data).state_dict()

    def network(self, config: NetworkConfig, data: Data) -> nn.Module:
        """Build the config's network, with any pretrained encoders in it."""
        with seeded(data.seed):
            network = config.make_network(data)
        # To a photo network, the range of a patch's band runs from black to white.
        half = (127.5,) * len(data.bands.names)
        as_photo = Bands(names=data.bands.names, dtype="uint8", mean=half, std=half)
        photo = None if data.patches is None else as_photo
        for path, weights in self.encoders.items():
            if path != FEATURES:
                encoder = _load(config.encoders()[path].config, weights, data.bands, photo)
                network.get_submodule(path).load_state_dict(encoder.state_dict())
        return network

    def frozen_encoder(
        self, config: EncoderConfig, data: Data, path: str = "encoder"
    ) -> tuple[nn.Module, list[int]]:
        """Build the encoder for those of the bands that it knows, and return their positions."""
        from geosemi.nets.pretrained import bands_for_probe

        weights = self.encoders.get(path)
        taken = bands_for_probe(str(config.encoder), weights.tensors if weights else {}, data.bands)
        if weights:
            return _load(config, weights, data.bands.select(taken)), taken
        with seeded(data.seed):  # --no-pretrained
            return config.build_encoder(len(taken), None), taken


def _load(
    config: EncoderConfig, weights: EncoderWeights, bands: Bands, photo: Bands | None = None
) -> nn.Module:
    from geosemi.nets.pretrained import load_encoder

    return load_encoder(str(config.encoder), config.build_encoder, bands, *weights, photo)
