"""The soft Dice loss of a whole data set, from one batch at a time."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from datasets_ingest.schema.legend import UNLABELLED

_MEMORY = 20  # steps
_SMALLEST_SIZE = 2e-3  # a few stray pixels must not rule the loss


class RunningDice(nn.Module):
    """The mean over classes of 1 - 2 I / U, linearised around running means of I and U.

    I is the probability on a class's own pixels, and U all its probability plus those pixels. The
    result is a sum over pixels, so it does not depend on how a batch is split between passes and
    workers, and a class that a batch lacks is still penalised for its false positives.
    """

    running: Tensor  # (2, K): I and U, per labelled pixel
    pending: Tensor  # the same, as this worker's sums in this step

    def __init__(self, class_counts: Sequence[int]) -> None:
        super().__init__()
        shares, chance = torch.tensor(class_counts) / sum(class_counts), 1 / len(class_counts)
        self.register_buffer("running", torch.stack([shares * chance, shares + chance]))
        self.register_buffer("pending", torch.zeros_like(self.running), persistent=False)

    def forward(self, logits: Tensor, target: Tensor) -> Tensor:
        """Return the loss times the labelled pixels. logits (B, K, H, W), target (B, H, W)."""
        classes = torch.arange(logits.shape[1], device=logits.device).view(-1, 1, 1)
        truth, labelled = target.unsqueeze(1) == classes, target < UNLABELLED
        probability = logits.softmax(dim=1) * labelled.unsqueeze(1)
        overlap = (probability * truth).sum(dim=(0, 2, 3))
        size = probability.sum(dim=(0, 2, 3)) + truth.sum(dim=(0, 2, 3))
        self.pending += torch.stack([overlap, size]).detach()
        usual_size = self.running[1].clamp(min=_SMALLEST_SIZE)
        dice = 2 * self.running[0] / usual_size
        return (labelled.sum() * (1 - dice) + (dice * size - 2 * overlap) / usual_size).mean()

    def end_step(self, sum_over_workers: Callable[[Tensor], Tensor]) -> None:
        sums = sum_over_workers(self.pending)
        pixels = sums[1].sum() / 2
        self.running.lerp_(sums / pixels.clamp(min=1), (pixels > 0) / _MEMORY)
        self.pending.zero_()
