"""The soft Dice loss of a batch that several workers share."""

from collections.abc import Callable

import torch
from torch import Tensor

from datasets_ingest.schema.legend import UNLABELLED


def dice_loss(
    logits: Tensor, target: Tensor, mean_over_workers: Callable[[Tensor], Tensor]
) -> Tensor:
    """Return 1 - Dice on the labelled pixels, as a mean over the classes that the batch has.

    logits (B, K, H, W), target (B, H, W). The workers' mean gradient is that of the whole batch.
    """
    classes = torch.arange(logits.shape[1], device=logits.device).view(-1, 1, 1)
    truth = target.unsqueeze(1) == classes
    probability = logits.softmax(dim=1) * (target < UNLABELLED).unsqueeze(1)
    own = torch.stack([t.sum(dim=(0, 2, 3)) for t in (probability * truth, probability, truth)])
    overlap, predicted, true = mean_over_workers(own.detach()) + (own - own.detach())
    present = true > 0
    losses = (1 - 2 * overlap / (predicted + true + ~present)) * present
    mean: Tensor = losses.sum() / present.sum().clamp(min=1)
    return mean
