"""The relaxed k-means loss (Castillo-Navarro et al., 2021, equations 8 to 11)."""

from torch import Tensor

_EMPTY = 1e-6  # keeps the centroid of an empty cluster finite


def relaxed_kmeans(logits: Tensor, image: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """The reconstruction error and the regulariser, each summed over valid pixels.

    logits (B, K, H, W), image (B, C, H, W), valid (B, H, W). The error is a mean over bands, so
    that lambda means the same for any number of them.
    """
    weight_b1n = valid.flatten(1).unsqueeze(1).float()
    member_bkn = logits.float().contiguous().flatten(2).softmax(dim=1) * weight_b1n
    colour_bcn = image.float().contiguous().flatten(2) * weight_b1n
    centroid_bck = colour_bcn @ member_bkn.mT / (member_bkn.sum(dim=2).unsqueeze(1) + _EMPTY)
    error = (colour_bcn - centroid_bck @ member_bkn).abs().sum() / image.shape[1]
    return error, (member_bkn * (1 - member_bkn)).sum()
