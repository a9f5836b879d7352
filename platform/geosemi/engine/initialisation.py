"""What a run starts from: a pretrained encoder, a saved model to fine-tune, or a teacher."""

import logging
from dataclasses import dataclass, field
from typing import Any

from datasets_ingest.errors import GeosemiError
from datasets_ingest.schema.manifest import Bands
from geosemi.inference.loading import load_model
from geosemi.inference.pretrained_weights import (
    download_weights,
    read_weights,
)
from geosemi.inference.segmentation.model import Model
from geosemi.methods.encoders import (
    EncoderWeights,
    NamedEncoder,
    Pretrained,
    Teacher,
)
from geosemi.methods.segmentation.distillation import DistillConfig
from geosemi.nets.hub_encoders import DEFAULT_ENCODER, HUB_ENCODERS
from geosemi.recipes.config import InitConfig, TrainConfig

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Sources:
    """The files that runs start from. The driver reads each once, for all trials of a sweep."""

    model: Model | None = None  # of --init-from
    _teachers: dict[str, Model] = field(default_factory=dict)
    _encoders: dict[object, EncoderWeights | None] = field(default_factory=dict)

    def load(self, config: TrainConfig) -> Pretrained:
        """Read and check what a config names, unless that has been done."""
        options, spec = config.method_config, self.model and self.model.card.network
        if spec and options.trained_encoder != spec.encoder:
            raise _kept(config.flat()["init_from"], "encoder", spec.encoder)
        named = options.encoders()
        if self.model and options.trained_encoder:
            del named["encoder"]  # the model has its weights
        found = {path: self._encoder(each, config) for path, each in named.items()}
        teacher = self.teacher(config)
        return Pretrained(
            {path: weights for path, weights in found.items() if weights},
            teacher=Teacher(teacher.network, teacher.card.bands) if teacher else None,
        )

    def teacher(self, config: TrainConfig) -> Model | None:
        if not isinstance(config.method_config, DistillConfig):
            return None
        if (location := str(config.method_config.teacher)) not in self._teachers:
            self._teachers[location] = _load_segmenter(location, "--teacher")
        return self._teachers[location]

    def composed_bands(self, config: TrainConfig) -> Bands | None:
        """Return those of a model to fine-tune or a teacher, if it has dates or layers."""
        saved = self.model or self.teacher(config)
        return saved.card.bands if saved and saved.card.bands.composition else None

    def _encoder(self, named: NamedEncoder, config: TrainConfig) -> EncoderWeights | None:
        file, is_pretrained = config.flat().get(named.file_setting), config.init.pretrained
        if (key := (named.config.encoder, file, is_pretrained)) not in self._encoders:
            self._encoders[key] = _read_encoder(named, file, is_pretrained)
        return self._encoders[key]


def _read_encoder(
    named: NamedEncoder, file: str | None, is_pretrained: bool
) -> EncoderWeights | None:
    from geosemi.nets import pretrained, timm_encoder

    config, flag = named.config, f"--{named.file_setting.replace('_', '-')}"
    name, build, source = str(config.encoder), config.build_encoder, file or "the hub's file"
    if name not in HUB_ENCODERS:
        pretrained.check_encoder(name, build, config.encoder_stride)
    if not is_pretrained:
        logger.info(f"The encoder {name} starts from random weights.")
        return None
    weights = (
        read_weights(file, flag)
        if file
        else download_weights(name, config.advice_without_weights, flag)
    )
    if file or name != DEFAULT_ENCODER:
        bands = timm_encoder.weight_bands(name, weights)
        pretrained.check_weights(name, build, bands, weights, source)
    logger.info(f"The encoder {name} starts from {source}.")
    return EncoderWeights(weights, source)


def inherit_network(given: dict[str, Any]) -> Model | None:
    """Load the model to fine-tune, if any. Its network's settings are added to `given`."""
    if not (location := InitConfig.parse(given).init_from):
        return None
    model = _load_segmenter(location, "--init-from")
    if not (spec := model.card.network):
        raise GeosemiError(
            f"{location} is a {model.card.method}, which has no network to fine-tune. Train again "
            "with the new labels."
        )
    kept: dict[str, Any] = {"arch": spec.backbone, "width": spec.width}
    kept |= {"encoder": spec.encoder, "encoder_stride": spec.encoder_stride} if spec.encoder else {}
    for key, value in kept.items():
        if key in given and str(given[key]) != str(value):
            raise _kept(location, key, value)
        given[key] = value
    return model


def _kept(location: str, key: str, value: object) -> GeosemiError:
    return GeosemiError(
        f"{location} has the {key} {value}, and fine-tuning keeps its network. Leave the "
        f"setting {key} out."
    )


def _load_segmenter(location: str, flag: str) -> Model:
    model = load_model(location)
    if not isinstance(model, Model):
        raise GeosemiError(f"{location} is a classifier. Give {flag} a segmentation model.")
    return model
