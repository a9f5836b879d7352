"""Where a run's first weights come from: chance, a pretrained encoder, or a saved model."""

import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from datasets_ingest import uris
from datasets_ingest.classes import Legend
from datasets_ingest.errors import GeosemiError, counted
from datasets_ingest.manifest import Bands, Manifest
from geosemi.inference.model import Model, load_model
from geosemi.nets.segmenter import Segmenter
from geosemi.recipes.config import StartConfig, TrainConfig
from geosemi.workflows.terminal import Terminal

Weights = Mapping[str, Tensor]


class Start(NamedTuple):
    bands: Bands  # what the input is normalised with
    weights: Weights | None = None  # of the whole segmenter
    trained_on: tuple[int, ...] = ()


@dataclass(frozen=True)
class Origin:
    """Read before Ray starts and on the driver alone, so that workers need no hub or file."""

    model: Model | None = None
    encoder: Weights | None = None

    def fit_to(self, manifest: Manifest, config: TrainConfig, terminal: Terminal) -> Start:
        if self.model is None and self.encoder is None:
            return Start(manifest.bands)
        bands = manifest.bands
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(config.feed.seed)
            spec = config.options.network_spec(len(bands.names), len(manifest.legend.classes))
            fresh = Segmenter(spec)
        if self.model:
            return _fine_tune(self.model, fresh.state_dict(), manifest, terminal)
        from geosemi.nets import pretrained, timm_encoder

        assert self.encoder
        name, source = str(spec.encoder), _source(config)
        encoder = pretrained.load_encoder(
            name, spec.bands, spec.encoder_stride, self.encoder, source
        )
        if timm_encoder.weight_bands(name, self.encoder) == 3:
            pretrained.adapt_photo_weights(encoder, name, bands)
        fresh.encoder.load_state_dict(encoder.state_dict())
        return Start(bands, fresh.state_dict())


def inherit_network(given: dict[str, Any]) -> Model | None:
    """The model to fine-tune, if any. Its network's settings are added to `given`."""
    if not (location := StartConfig.parse(given).fine_tune):
        return None
    model = load_model(location)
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


def find_origin(config: TrainConfig, model: Model | None, terminal: Terminal) -> Origin:
    name, start = config.options.encoder, config.start
    if model or not name:
        return Origin(model)
    from geosemi.nets import pretrained, timm_encoder

    pretrained.check_encoder(name, config.options.encoder_stride)
    if not start.pretrained:
        terminal.say(f"The encoder {name} starts from random weights.")
        return Origin()
    weights = _read_weights(start.weights) if start.weights else _download_weights(name, terminal)
    bands = timm_encoder.weight_bands(name, weights)
    pretrained.load_encoder(name, bands, config.options.encoder_stride, weights, _source(config))
    terminal.say(f"The encoder {name} starts from {_source(config)}.")
    return Origin(encoder=weights)


def _source(config: TrainConfig) -> str:
    return config.start.weights or "the hub's file"


def _read_weights(uri: str) -> Weights:
    from timm.models import load_state_dict

    if not uris.find_file(uri):
        raise GeosemiError(
            f"{uri} is not a file. Give --weights a timm network's .safetensors or .pth file; a "
            "geosemi model goes to --fine-tune."
        )
    with tempfile.TemporaryDirectory(prefix="geosemi-") as folder:
        path = str(Path(folder, f"weights{Path(uris.name(uri)).suffix.lower()}"))
        uris.copy(uri, path)
        try:
            if not (weights := load_state_dict(path, weights_only=True)):
                raise ValueError("no tensors")  # timm would turn to the hub in their place
            return {name: tensor.clone() for name, tensor in weights.items()}
        except Exception as error:  # each format fails in its own ways
            raise GeosemiError(
                f"{uri} is damaged, or is not a set of named tensors. Give --weights a "
                ".safetensors file, or what torch.save(network.state_dict(), ...) writes."
            ) from error


def _download_weights(name: str, terminal: Terminal) -> Weights:
    import timm

    terminal.say(f"Fetching the weights of {name}.")
    try:
        return timm.create_model(name, pretrained=True).state_dict()
    except Exception as error:  # its text is left out: it can hold a signed URL
        cause = type(error).__name__ if timm.is_model_pretrained(name) else "timm lists none"
        raise GeosemiError(
            f"The pretrained weights of {name} could not be had from the Hugging Face hub "
            f"({cause}). Give a copy with --weights FILE, or train without: --no-pretrained."
        ) from error


def _fine_tune(model: Model, fresh: Weights, manifest: Manifest, terminal: Terminal) -> Start:
    card, bands = model.card, manifest.bands
    for warning in card.check_imagery(manifest.source, bands.names, card.bands.dtype, None):
        terminal.say(warning)
    if bands.dtype == card.bands.dtype:  # else the values are on another scale
        bands = bands.model_copy(update={"mean": card.bands.mean, "std": card.bands.std})
    weights, known = model.network.state_dict(), _known_classes(card.legend, manifest.legend)
    for name in ("head.weight", "head.bias"):
        fresh[name][list(known)] = weights[name][list(known.values())]
        weights[name] = fresh[name]
    terminal.say(f"The model knows {len(known)} of the {len(manifest.legend.classes)} classes.")

    held_out = {area.tile for split in ("val", "test") for area in manifest.scorable(split)}
    seen = [tile for tile in held_out if manifest.tiles[tile].checksum in card.trained_on]
    if seen and manifest.fingerprint() != card.data_fingerprint:
        terminal.say(
            f"Warning: the model learnt from the labels of {counted(len(seen), 'tile')} that this "
            f"run holds out, such as {manifest.tiles[min(seen)].source}. The scores will be "
            "too high."
        )
    return Start(bands, weights, card.trained_on)


def _known_classes(old: Legend, new: Legend) -> dict[int, int]:
    """New index -> old index, by name. Classes that the user did not name go by their value."""
    by_name = {name: index for index, name in enumerate(old.names)}
    by_value = {value: index for index, value in enumerate(old.values)}
    known = {}
    for index, (value, name) in enumerate(zip(new.values, new.names, strict=True)):
        if name in by_name:
            known[index] = by_name[name]
        elif value in by_value and f"class {value}" in (name, old.names[by_value[value]]):
            known[index] = by_value[value]
    return known
