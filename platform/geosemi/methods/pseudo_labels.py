"""Turns a teacher's logits into pseudo-labels, with an adaptive threshold for each class.

A fixed 0.95 keeps next to nothing in a short run, and of a rare class nothing ever.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from datasets_ingest.schema.legend import UNLABELLED, Legend, metric_name

_MEMORY = 50  # steps
_HIGHEST_THRESHOLD = 0.95
_RAREST_SHARE = 1e-4


class PseudoLabeller(nn.Module):
    labelled_shares: Tensor
    running: Tensor  # (3, K), by class: probability, pseudo-labels, and their confidence
    pending: Tensor  # (4, K): this worker's sums in this step of the same, and of those kept
    since_report: Tensor  # (2, K): pseudo-labels, and those kept

    def __init__(
        self, class_counts: Sequence[int], threshold: float, alignment: float, adapt: bool = True
    ) -> None:
        """Without `adapt`, the threshold is a fixed probability."""
        super().__init__()
        self._threshold, self._alignment, self._adapt = threshold, alignment, adapt
        counts, classes = torch.tensor(class_counts), len(class_counts)
        self.register_buffer("labelled_shares", counts / counts.sum(), persistent=False)
        self.register_buffer("running", torch.zeros(3, classes))
        # Both are empty whenever a checkpoint is written.
        self.register_buffer("pending", torch.zeros(4, classes), persistent=False)
        self.register_buffer("since_report", torch.zeros(2, classes), persistent=False)

    def forward(self, logits: Tensor, valid: Tensor) -> Tensor:
        """Return each pixel's class, or UNLABELLED where the teacher is unsure.

        logits (B, K, H, W), valid (B, H, W).
        """
        probability, chosen, confidence = self.running
        thresholds = self._threshold * confidence / chosen.clamp(min=1e-12)
        predicted_shares = probability / probability.sum().clamp(min=1e-12)
        pull = (self.labelled_shares / predicted_shares.clamp(min=_RAREST_SHARE)) ** self._alignment
        pull = torch.where(probability.any(), pull, 1)

        raw_nk = logits.permute(0, 2, 3, 1).flatten(0, 2).float().softmax(dim=1)
        aligned_nk, counted = raw_nk * pull, valid.flatten().float()
        most, labels = aligned_nk.max(dim=1)
        sure = most / aligned_nk.sum(dim=1).clamp(min=1e-30)
        needed = (
            thresholds.clamp(max=_HIGHEST_THRESHOLD)[labels] if self._adapt else self._threshold
        )
        kept = (sure >= needed) & valid.flatten()
        self.pending[0] += counted @ raw_nk
        for sums, values in zip(self.pending[1:], (counted, sure * counted, kept), strict=True):
            sums.scatter_add_(0, labels, values.float())
        return torch.where(kept, labels, UNLABELLED).byte().view_as(valid)

    def end_step(self, sum_over_workers: Callable[[Tensor], Tensor]) -> None:
        sums = sum_over_workers(self.pending)
        self.running.lerp_(sums[:3], 1 / _MEMORY)
        self.since_report += sums[1::2]
        self.pending.zero_()

    def pop_kept_fractions(self, legend: Legend) -> dict[str, float]:
        """Return each predicted class's fraction of pseudo-labels kept since the last call."""
        counts = self.since_report.T.tolist()
        self.since_report.zero_()
        return {
            f"pseudo_labels_kept/{metric_name(land_class.value, land_class.name)}": kept / given
            for land_class, (given, kept) in zip(legend.classes, counts, strict=True)
            if given
        }
