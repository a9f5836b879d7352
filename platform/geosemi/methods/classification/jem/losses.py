"""JEM's density term (Castillo-Navarro et al., 2022, equations 3 and 6)."""

from torch import Tensor


def contrastive_divergence(
    real_logits: Tensor, sample_logits: Tensor, patches: int, chains: int
) -> tuple[Tensor, Tensor]:
    """Return log p of the samples less that of the data, and the squares of both.

    Each is this pass's part of a mean over `patches` and `chains`. The first one's gradient is that
    of the data's negative log-likelihood.
    """
    real, sampled = real_logits.logsumexp(dim=1), sample_logits.logsumexp(dim=1)
    gap = sampled.sum() / chains - real.sum() / patches
    return gap, real.square().sum() / patches + sampled.square().sum() / chains
