"""Putting pretrained weights into a timm encoder, for any bands. Import this late, too."""

from collections.abc import Mapping
from itertools import pairwise

import torch
from torch import Tensor, nn

from datasets_ingest.errors import GeosemiError
from datasets_ingest.schema.manifest import Bands
from geosemi.nets.blocks import seeded
from geosemi.nets.timm_encoder import TimmEncoder, published
from geosemi.nets.transfer import TransferEncoder

_PHOTO_MEAN, _PHOTO_STD = 0.45, 0.225  # ImageNet's, on a scale from 0 to 1


def check_encoder(name: str, deepest: int, whole: bool = False) -> None:
    try:
        strides = list(_build(name, 3, deepest, None, 0, whole).strides)
    except GeosemiError:
        raise
    except Exception as error:  # each family fails in its own way
        cause = str(error).strip().partition("\n")[0]
        raise GeosemiError(
            f"The timm network {name} cannot be an encoder ({cause}). Choose another, such as "
            "resnet34 or convnext_tiny."
        ) from error
    if len(strides) < 2 or any(coarse != 2 * fine for fine, coarse in pairwise(strides)):
        raise GeosemiError(
            f"Up to --encoder-stride {deepest}, {name} has levels of strides {strides}, but a "
            "decoder needs two or more, each twice the last. Raise it, or choose another network."
        )


def load_encoder(
    name: str,
    bands: int,
    deepest: int,
    weights: Mapping[str, Tensor],
    source: str,
    whole: bool = False,
) -> TimmEncoder:
    """Build a timm encoder with `weights`, and raise unless they fill every layer."""
    fix = "Give --weights a file of that network, or train without: --no-pretrained."
    try:
        encoder, twin = (_build(name, bands, deepest, weights, seed, whole) for seed in (0, 1))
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
    if bands.dtype == "uint8":
        own_mean, own_std = torch.tensor(bands.mean) / 255, torch.tensor(bands.std) / 255
    else:  # there is no agreed white, so each band gets a photo's brightness and contrast
        own_mean, own_std = torch.tensor(_PHOTO_MEAN), torch.tensor(_PHOTO_STD)
    encoder.scale[:, 0, 0], encoder.shift[:, 0, 0] = own_std / std, (own_mean - mean) / std


def _build(
    name: str,
    bands: int,
    deepest: int,
    weights: Mapping[str, Tensor] | None,
    seed: int,
    whole: bool,
) -> TimmEncoder:
    with seeded(seed):
        return (TransferEncoder if whole else TimmEncoder)(name, bands, deepest, weights)
