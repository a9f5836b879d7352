import torch
from torch import Tensor
from torch.nn import functional

from datasets_ingest.classes import NODATA, UNLABELLED


def masked_cross_entropy(logits: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """The sum over labelled pixels, and their number. logits (B, K, H, W), target (B, H, W)."""
    labelled = target < UNLABELLED
    indices = torch.where(labelled, target, NODATA).long()
    total = functional.cross_entropy(logits.float(), indices, ignore_index=NODATA, reduction="sum")
    return total, labelled.sum()
