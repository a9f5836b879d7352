"""Cross-entropy over labelled pixels, with class weights."""

import torch
from torch import Tensor
from torch.nn import functional

from datasets_ingest.schema.legend import NODATA, UNLABELLED

_RAREST_SHARE = 1e-3  # a few stray pixels must not rule the loss


def masked_cross_entropy(logits: Tensor, target: Tensor, weights: Tensor | None = None) -> Tensor:
    """Sum the cross-entropy over labelled pixels.

    logits (B, K, H, W), target (B, H, W), weights (K,).
    """
    indices = torch.where(target < UNLABELLED, target, NODATA).long()
    return functional.cross_entropy(
        logits.float(), indices, weights, ignore_index=NODATA, reduction="sum"
    )


def labelled_weight(target: Tensor, weights: Tensor) -> Tensor:
    """Return what `masked_cross_entropy` is divided by to give a mean."""
    return functional.pad(weights, (0, NODATA + 1 - len(weights)))[target.long()].sum()


def class_weights(pixels: Tensor, power: float) -> Tensor:
    """Return the weights (K,), frequency^-`power`, scaled to a mean of 1 over the pixels."""
    shares = pixels / pixels.sum()
    weights = shares.clamp(min=_RAREST_SHARE) ** -power
    return weights / (weights * shares).sum() if power else weights
