"""What a run starts from: a pretrained encoder, a saved model to fine-tune, or a teacher."""

import logging
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from torch import nn

from datasets_ingest.errors import GeosemiError
from datasets_ingest.schema.legend import Legend
from datasets_ingest.schema.manifest import Bands, Manifest
from geosemi.feed.sampler import unlabelled_areas
from geosemi.inference.loading import load_model
from geosemi.inference.pretrained_weights import (
    download_weights,
    read_weights,
)
from geosemi.inference.segmentation.footprints import Footprint, footprints_of
from geosemi.inference.segmentation.model import Model, ModelCard
from geosemi.methods.classification.svm import SvmCoTrainingConfig
from geosemi.methods.segmentation.distillation import DistillConfig
from geosemi.nets.blocks import Weights, seeded
from geosemi.nets.classifier import Classifier, Pair
from geosemi.nets.ensemble import segmenter_of
from geosemi.nets.hub_encoders import DEFAULT_ENCODER, HUB_ENCODERS
from geosemi.nets.segmenter import Segmenter
from geosemi.recipes.config import InitConfig, SegmentationRun, TrainConfig

logger = logging.getLogger(__name__)

# With one of these, the weights are read at once. The default's wait until the profile is known.
NAMES_WEIGHTS = {"encoder", "weights", "teacher"}


class InitialState(NamedTuple):
    bands: Bands  # what the input is normalised with
    weights: Weights | None = None  # of the whole network
    trained_on: tuple[int, ...] = ()
    footprints: tuple[Footprint, ...] = ()

    samples: tuple[str, ...] = ()

    def having_learnt(self, card: ModelCard, manifest: Manifest, is_folded: bool) -> Self:
        """Add the labels that another model has seen."""
        footprints = card.footprints or footprints_of(
            manifest,
            [a for a in manifest.areas if manifest.tiles[a.tile].checksum in card.trained_on],
            "train",
        )
        # With the same data and splits, its labels are this run's own.
        if is_folded or manifest.fingerprint() != card.data_fingerprint:
            footprints = [each.model_copy(update={"is_inherited": True}) for each in footprints]
        return self._replace(
            trained_on=(*self.trained_on, *card.trained_on),
            footprints=(*self.footprints, *footprints),
            samples=(*self.samples, *card.samples),
        )


@dataclass(frozen=True)
class PretrainedSource:
    """Pretrained weights, read on the driver alone so that workers need no hub or file."""

    model: Model | None = None  # of --init-from
    encoder: Weights | None = None
    teacher: Model | None = None
    peer: "PretrainedSource | None" = None  # of co-training's second encoder

    def fit_to(self, manifest: Manifest, config: SegmentationRun) -> InitialState:
        start = self._first_weights(manifest, config)
        if self.teacher:
            _check_teacher(self.teacher.card, manifest, config)
        for model in filter(None, (self.model, self.teacher)):
            start = start.having_learnt(model.card, manifest, bool(config.feed.folds))
        return start

    def _first_weights(self, manifest: Manifest, config: SegmentationRun) -> InitialState:
        if not (self.model or (self.encoder and config.method_config.trained_encoder)):
            return InitialState(manifest.bands)
        bands, classes = manifest.bands, len(manifest.legend.classes)
        with seeded(config.feed.seed):
            fresh = Segmenter(config.method_config.network_spec(len(bands.names), classes))
        if self.model:
            return _fine_tune(self.model, fresh.state_dict(), manifest)
        return InitialState(bands, self.with_encoder(fresh, bands, config))

    def with_encoder(
        self,
        fresh: Segmenter | Classifier,
        bands: Bands,
        config: TrainConfig,
        photo: Bands | None = None,
    ) -> Weights:
        if self.peer and isinstance(fresh, Pair):
            self.peer.with_encoder(fresh.peer, bands, _as_peer(config), photo)
        fresh.encoder.load_state_dict(self._encoder_for(bands, config, photo).state_dict())
        return fresh.state_dict()

    def frozen_encoder(self, bands: Bands, config: TrainConfig) -> tuple[nn.Module, list[int]]:
        """Build the encoder for those of the bands that it knows, and return their positions."""
        from geosemi.nets.pretrained import bands_for_probe

        positions = bands_for_probe(config.method_config.encoder, self.encoder or {}, bands)
        return self._encoder_for(bands.select(positions), config), positions

    def _encoder_for(
        self, bands: Bands, config: TrainConfig, photo: Bands | None = None
    ) -> nn.Module:
        from geosemi.nets.pretrained import load_encoder

        name, build = config.method_config.encoder, config.method_config.build_encoder
        if not self.encoder:  # --no-pretrained
            with seeded(config.feed.seed):
                encoder: nn.Module = build(len(bands.names), None)
            return encoder
        return load_encoder(name, build, bands, self.encoder, _source(config), photo)


def inherit_network(given: dict[str, Any]) -> Model | None:
    """Load the model to fine-tune, if any. Its network's settings are added to `given`."""
    if not (location := InitConfig.parse(given).fine_tune):
        return None
    model = _load_segmenter(location, "--init-from")
    if not (spec := model.card.network):
        raise GeosemiError(
            f"{location} is a {model.card.method}, which has no network to fine-tune. Train again "
            "with the new labels."
        )
    keys = ("backbone", "width", *(("encoder", "encoder_stride") if spec.encoder else ()))
    for key, value in spec.model_dump(include=set(keys)).items():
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


def pretrained_key(config: TrainConfig) -> tuple[Any, ...]:
    """Return a key that is equal for configs with the same pretrained weights."""
    keys = (
        "encoder",
        "pretrained",
        "weights",
        "fine_tune",
        "teacher",
        "peer_encoder",
        "peer_weights",
    )
    return tuple(map(config.flat().get, keys))


def load_pretrained(config: TrainConfig, model: Model | None) -> PretrainedSource:
    options, teacher = config.method_config, None
    if isinstance(options, DistillConfig):
        teacher = _load_segmenter(str(options.teacher), "--teacher")
    if model and model.card.network and options.trained_encoder != model.card.network.encoder:
        raise _kept(config.flat()["fine_tune"], "encoder", model.card.network.encoder)
    is_inherited = model and options.trained_encoder
    encoder = _load_encoder(config) if options.encoder and not is_inherited else None
    has_peer = isinstance(options, SvmCoTrainingConfig)
    peer = PretrainedSource(encoder=_load_encoder(_as_peer(config))) if has_peer else None
    return PretrainedSource(model, encoder, teacher, peer)


def _as_peer(config: TrainConfig) -> TrainConfig:
    """Put co-training's second encoder in the place of the first."""
    options = config.method_config
    return replace(
        config,
        method_config=options.model_copy(update={"encoder": options.peer_encoder}),
        init=config.init.model_copy(update={"weights": options.peer_weights}),
    )


def _load_encoder(config: TrainConfig) -> Weights | None:
    from geosemi.nets import pretrained, timm_encoder

    options, start = config.method_config, config.init
    name, build = options.encoder, options.build_encoder
    if name not in HUB_ENCODERS:
        pretrained.check_encoder(name, build, options.encoder_stride)
    if not start.pretrained:
        logger.info(f"The encoder {name} starts from random weights.")
        return None
    fix = options.advice_without_weights
    weights = read_weights(start.weights) if start.weights else download_weights(name, fix)
    if start.weights or name != DEFAULT_ENCODER:
        bands = timm_encoder.weight_bands(name, weights)
        pretrained.check_weights(name, build, bands, weights, _source(config))
    logger.info(f"The encoder {name} starts from {_source(config)}.")
    return weights


def _source(config: TrainConfig) -> str:
    return config.init.weights or "the hub's file"


def _fine_tune(model: Model, fresh: Weights, manifest: Manifest) -> InitialState:
    card, bands = model.card, manifest.bands

    if bands.dtype == card.bands.dtype:  # else the values are on another scale
        bands = bands.model_copy(update={"mean": card.bands.mean, "std": card.bands.std})
    network = segmenter_of(model.network)
    assert network
    weights, known = network.state_dict(), _known_classes(card.legend, manifest.legend)
    for name in ("head.weight", "head.bias"):
        fresh[name][list(known)] = weights[name][list(known.values())]
        weights[name] = fresh[name]
    logger.info(f"The model knows {len(known)} of the {len(manifest.legend.classes)} classes.")
    return InitialState(bands, weights)


def _check_teacher(card: ModelCard, manifest: Manifest, config: SegmentationRun) -> None:
    count, location = len(card.legend.classes), config.flat()["teacher"]
    known = _known_classes(card.legend, manifest.legend)
    if len(manifest.legend.classes) != count or known != {index: index for index in range(count)}:
        raise GeosemiError(
            f"{location} has the classes {', '.join(card.legend.names)}, but {manifest.source} has "
            f"{', '.join(manifest.legend.names)}. Give the teacher's data, or its --classes."
        )
    if not unlabelled_areas(manifest):
        raise GeosemiError(
            f"{manifest.source} has no unlabelled imagery for the teacher to map. Add some, as "
            "unlabeled/images."
        )


def _known_classes(old: Legend, new: Legend) -> dict[int, int]:
    """Map new class indices to old ones by name, or by value where a class has no name."""
    by_name = {name: index for index, name in enumerate(old.names)}
    by_value = {value: index for index, value in enumerate(old.values)}
    known = {}
    for index, (value, name) in enumerate(zip(new.values, new.names, strict=True)):
        if name in by_name:
            known[index] = by_name[name]
        elif value in by_value and f"class {value}" in (name, old.names[by_value[value]]):
            known[index] = by_value[value]
    return known
