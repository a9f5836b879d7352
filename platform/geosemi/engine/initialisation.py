"""A run's initial weights: a pretrained encoder, or a saved model to fine-tune."""

import logging
from dataclasses import dataclass
from typing import Any, NamedTuple

from datasets_ingest.errors import GeosemiError, counted, warn
from datasets_ingest.schema.geometry import Box, intersecting
from datasets_ingest.schema.legend import Legend
from datasets_ingest.schema.manifest import Bands, Manifest
from geosemi.inference.loading import load_model
from geosemi.inference.pretrained_weights import download_weights, read_weights
from geosemi.inference.segmentation.footprints import Footprint, find_seen
from geosemi.inference.segmentation.model import Model
from geosemi.nets.blocks import Weights, seeded
from geosemi.nets.classifier import Classifier
from geosemi.nets.segmenter import Segmenter
from geosemi.recipes.config import InitConfig, SegmentationRun, TrainConfig

logger = logging.getLogger(__name__)


class InitialState(NamedTuple):
    bands: Bands  # what the input is normalised with
    weights: Weights | None = None  # of the whole network
    trained_on: tuple[int, ...] = ()
    footprints: tuple[Footprint, ...] = ()


@dataclass(frozen=True)
class PretrainedSource:
    """Pretrained weights, read on the driver alone so that workers need no hub or file."""

    model: Model | None = None
    encoder: Weights | None = None

    def fit_to(self, manifest: Manifest, config: SegmentationRun) -> InitialState:
        if self.model is None and self.encoder is None:
            return InitialState(manifest.bands)
        bands, classes = manifest.bands, len(manifest.legend.classes)
        with seeded(config.feed.seed):
            fresh = Segmenter(config.method_config.network_spec(len(bands.names), classes))
        if self.model:
            return _fine_tune(self.model, fresh.state_dict(), manifest)
        return InitialState(bands, self.with_encoder(fresh, bands, config))

    def with_encoder(
        self, fresh: Segmenter | Classifier, bands: Bands, config: TrainConfig
    ) -> Weights:
        from geosemi.nets import pretrained, timm_encoder

        assert self.encoder
        name, stride = config.method_config.encoder, config.method_config.encoder_stride
        encoder = pretrained.load_encoder(
            name,
            len(bands.names),
            stride,
            self.encoder,
            _source(config),
            config.method_config.whole_encoder,
        )
        if timm_encoder.weight_bands(name, self.encoder) == 3:
            pretrained.adapt_photo_weights(encoder, name, bands)
        fresh.encoder.load_state_dict(encoder.state_dict())
        return fresh.state_dict()


def inherit_network(given: dict[str, Any]) -> Model | None:
    """Load the model to fine-tune, if any. Its network's settings are added to `given`."""
    if not (location := InitConfig.parse(given).fine_tune):
        return None
    model = load_model(location)
    if not isinstance(model, Model):
        raise GeosemiError(f"{location} is a classifier. Give --init-from a segmentation model.")
    spec = model.card.network
    keys = ("backbone", "width", "encoder", *(("encoder_stride",) if spec.encoder else ()))
    for key, value in spec.model_dump(include=set(keys)).items():
        if key in given and str(given[key]) != str(value):
            raise GeosemiError(
                f"{location} has the {key} {value}, and fine-tuning keeps its network. Leave the "
                f"setting {key} out."
            )
        if value is not None:
            given[key] = value
    return model


def pretrained_key(config: TrainConfig) -> tuple[Any, ...]:
    """Return a key that is equal for configs with the same pretrained weights."""
    return tuple(
        map(
            config.flat().get,
            ("encoder", "pretrained", "weights", "fine_tune"),
        )
    )


def load_pretrained(config: TrainConfig, model: Model | None) -> PretrainedSource:
    name, start = config.method_config.encoder, config.init
    if model or not name:
        return PretrainedSource(model)
    from geosemi.nets import pretrained, timm_encoder

    stride, whole = config.method_config.encoder_stride, config.method_config.whole_encoder
    pretrained.check_encoder(name, stride, whole)
    if not start.pretrained:
        logger.info(f"The encoder {name} starts from random weights.")
        return PretrainedSource()
    fix = config.method_config.advice_without_weights
    weights = read_weights(start.weights) if start.weights else download_weights(name, fix)
    bands = timm_encoder.weight_bands(name, weights)
    pretrained.load_encoder(name, bands, stride, weights, _source(config), whole)
    logger.info(f"The encoder {name} starts from {_source(config)}.")
    return PretrainedSource(encoder=weights)


def _source(config: TrainConfig) -> str:
    return config.init.weights or "the hub's file"


def _fine_tune(model: Model, fresh: Weights, manifest: Manifest) -> InitialState:
    card, bands = model.card, manifest.bands

    if bands.dtype == card.bands.dtype:  # else the values are on another scale
        bands = bands.model_copy(update={"mean": card.bands.mean, "std": card.bands.std})
    weights, known = model.network.state_dict(), _known_classes(card.legend, manifest.legend)
    for name in ("head.weight", "head.bias"):
        fresh[name][list(known)] = weights[name][list(known.values())]
        weights[name] = fresh[name]
    logger.info(f"The model knows {len(known)} of the {len(manifest.legend.classes)} classes.")

    footprints = tuple(footprint for footprint in card.footprints if footprint.use == "train")
    ground = find_seen(footprints, manifest.tiles)
    seen = {
        area.tile
        for area in (*manifest.scorable("val"), *manifest.scorable("test"))
        if (not footprints and manifest.tiles[area.tile].checksum in card.trained_on)
        or (
            area.tile in ground
            and any(
                intersecting(ground[area.tile]["train"], Box(*box)).any()
                for box in manifest.labelled_boxes(area)
            )
        )
    }
    if seen and manifest.fingerprint() != card.data_fingerprint:
        warn(
            f"The model was trained on the labels of {counted(len(seen), 'tile')} that this "
            f"run holds out, such as {manifest.tiles[min(seen)].source}. The scores will be "
            "too high."
        )
    return InitialState(bands, weights, card.trained_on, footprints)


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
