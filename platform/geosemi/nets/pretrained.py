"""Putting pretrained weights into a timm encoder, for any bands. Import this late, too."""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import nn

from datasets_ingest.errors import GeosemiError, warn
from datasets_ingest.schema.bands import find_bands, is_unnamed
from datasets_ingest.schema.manifest import Bands
from geosemi.nets.blocks import Weights, seeded
from geosemi.nets.hub_encoders import SensorInput, sensor_input
from geosemi.nets.timm_encoder import TimmEncoder, published, weight_bands

_PHOTO_MEAN, _PHOTO_STD = 0.45, 0.225  # ImageNet's, on a scale from 0 to 1
_REFLECTANCE = 10_000  # the value of a reflectance of 1 in Sentinel-2's files

Build = Callable[[int, Weights | None], TimmEncoder]  # for a number of bands, with any weights


def check_encoder(name: str, build: Build, deepest: int) -> None:
    try:
        with seeded(0):
            encoder = build(3, None)
    except GeosemiError:
        raise
    except Exception as error:  # each family fails in its own way
        cause = str(error).strip().partition("\n")[0]
        raise GeosemiError(
            f"The timm network {name} cannot be an encoder ({cause}). Choose another, such as "
            "resnet34 or convnext_tiny."
        ) from error
    strides = list(encoder.strides)
    is_pyramid = len(strides) > 1 and all(coarse == 2 * fine for fine, coarse in pairwise(strides))
    if not (is_pyramid or encoder.patch):
        raise GeosemiError(
            f"Up to --encoder-stride {deepest}, {name} has levels of strides {strides}, but a "
            "decoder needs two or more, each twice the last. Raise it, or choose another network."
        )


def check_weights(
    name: str, build: Build, bands: int, weights: Weights, source: str
) -> TimmEncoder:
    """Build a timm encoder with `weights`, and raise unless they fill every layer."""
    fix = "Give --weights a file of that network, or train without: --no-pretrained."

    def built(seed: int) -> TimmEncoder:
        with seeded(seed):
            return build(bands, weights)

    try:
        encoder, twin = built(0), built(1)
    except (RuntimeError, KeyError, ValueError) as error:
        raise GeosemiError(f"The tensors in {source} do not fit {name}. {fix}") from error
    # timm passes over what is missing. A layer that depends on the seed was not loaded.
    ours, theirs = encoder.state_dict(), twin.state_dict()
    if missing := [key for key in ours if not ours[key].equal(theirs[key])]:
        raise GeosemiError(
            f"{source} lacks {len(missing)} of the tensors of {name} for {bands} bands, such as "
            f"{missing[0].removeprefix('levels.model.')}. {fix}"
        )
    return encoder


def load_encoder(
    name: str, build: Build, bands: Bands, weights: Weights, source: str, photo: Bands | None = None
) -> TimmEncoder:
    """Build a pretrained encoder that takes `bands`, standardised.

    `photo` describes the same input to weights from RGB photos, if `bands` should not.
    """
    if sensor := sensor_input(name):
        return _load_for_sensor(name, build, bands, weights, source, sensor)
    encoder = check_weights(name, build, len(bands.names), weights, source)
    if weight_bands(name, weights) == 3:
        adapt_photo_weights(encoder, name, photo or bands)
    return encoder


def bands_for_probe(name: str, weights: Weights, bands: Bands) -> list[int]:
    """Choose the bands that a frozen encoder sees: it cannot learn any that are new to it."""
    if sensor_input(name) or weight_bands(name, weights) != 3:
        return list(range(len(bands.names)))
    return bands.view


@torch.no_grad()
def adapt_photo_weights(encoder: TimmEncoder, name: str, bands: Bands) -> None:
    """Give weights that were trained on RGB photos an input like the one that they know."""
    count = len(bands.names)
    # timm deals out the red, green and blue filters in turn, from the first band on.
    order = [*(bands.rgb or ()), *(band for band in range(count) if band not in (bands.rgb or ()))]
    first = next(layer for layer in encoder.modules() if isinstance(layer, nn.Conv2d))
    if first.in_channels == count:
        first.weight[:, order] = first.weight.clone()
    colour = torch.tensor(order).argsort() % 3
    mean, std = (
        torch.tensor(v).expand(3)[colour] for v in (published(name).mean, published(name).std)
    )
    how = bands.composition  # a layer makes all bands float32, and the photo's are still 8-bit
    is_photo = how and how.dtype == "uint8" and {*bands.names} <= {*how.bands}
    if bands.dtype == "uint8" or is_photo:
        own_mean, own_std = torch.tensor(bands.mean) / 255, torch.tensor(bands.std) / 255
    else:  # there is no agreed white, so each band gets a photo's brightness and contrast
        own_mean, own_std = torch.tensor(_PHOTO_MEAN), torch.tensor(_PHOTO_STD)
    encoder.scale[:, 0, 0], encoder.shift[:, 0, 0] = own_std / std, (own_mean - mean) / std


def _load_for_sensor(
    name: str, build: Build, bands: Bands, weights: Weights, source: str, sensor: SensorInput
) -> TimmEncoder:
    """Give each band the filters and the scaling that it had in pretraining."""
    if (trained := weight_bands(name, weights)) != len(sensor.bands):
        raise GeosemiError(
            f"{source} has filters for {trained} bands, but {name} takes {len(sensor.bands)}. "
            "Give --weights that network's file."
        )
    theirs, ours = zip(*_match_bands(name, sensor, bands).items(), strict=True)
    key = f"{published(name).first_conv}.weight"
    filters = weights[key].new_zeros(len(weights[key]), len(bands.names), *weights[key].shape[2:])
    filters[:, ours] = weights[key][:, theirs]
    encoder = check_weights(name, build, len(bands.names), {**weights, key: filters}, source)
    own_mean, own_std = (torch.tensor(values)[list(ours)] for values in (bands.mean, bands.std))
    mean, std = (torch.tensor(values)[list(theirs)] for values in (sensor.mean, sensor.std))
    unit = _REFLECTANCE if own_mean.max() < 2 else 1  # reflectance from 0 to 1
    encoder.scale[ours, 0, 0] = unit * own_std / std
    encoder.shift[ours, 0, 0] = (unit * own_mean - mean) / std
    return encoder


def _match_bands(name: str, sensor: SensorInput, bands: Bands) -> dict[int, int]:
    """Map the position of each pretrained band to that of the same band in the imagery."""
    needed = f"{name} was trained on the reflectance of Sentinel-2's {', '.join(sensor.bands)}"
    if bands.dtype == "uint8":
        raise GeosemiError(f"The imagery has 8 bits, but {needed}. Use an encoder for photos.")
    if all(map(is_unnamed, bands.names)) and len(bands.names) == len(sensor.bands):
        return {position: position for position in range(len(sensor.bands))}
    found = [find_bands(bands.names, [band], sensor.bands) for band in sensor.bands]
    matched = {position: places[0] for position, places in enumerate(found) if places}
    if not matched:
        raise GeosemiError(
            f"The imagery has the bands {', '.join(bands.names)}, but {needed}. Name the bands "
            "in the files, or use another encoder."
        )
    if lacking := [band for band, places in zip(sensor.bands, found, strict=True) if not places]:
        warn(f"{needed}. The imagery lacks {', '.join(lacking)}, which weakens its features.")
    return matched
