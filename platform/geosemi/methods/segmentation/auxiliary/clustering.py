"""Unsupervised segmentation (Castillo-Navarro et al., 2020, equations 3 to 5).

Both take logits (B, K, H, W), an image (B, C, H, W) and valid (B, H, W), and give an error and a
regulariser, each summed over valid pixels. The error is a mean over bands, so that lambda means
the same for any number of them.
"""

from torch import Tensor

_EMPTY = 1e-6  # keeps the centroid of an empty cluster finite


def relaxed_kmeans(logits: Tensor, image: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    error, member_bkn = _reconstruct(logits, image, valid)
    return error, (member_bkn * (1 - member_bkn)).sum()


def mumford_shah(logits: Tensor, image: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    member_bkn, colour_bcn, centroid_bck = _cluster(logits, image, valid)
    # The square is expanded, which spares a tensor of (B, C, K, N).
    error = (
        colour_bcn.square().sum()
        - 2 * (centroid_bck * (colour_bcn @ member_bkn.mT)).sum()
        + (centroid_bck.square().sum(dim=1) * member_bkn.sum(dim=2)).sum()
    )
    member, inside = member_bkn.view(logits.shape), valid.unsqueeze(1)
    down = member.diff(dim=2).abs() * (inside[:, :, 1:] & inside[:, :, :-1])
    across = member.diff(dim=3).abs() * (inside[..., 1:] & inside[..., :-1])
    return error / image.shape[1], down.sum() + across.sum()


def _reconstruct(logits: Tensor, image: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """Return the summed L1 error of the centroids' image, and the memberships."""
    member_bkn, colour_bcn, centroid_bck = _cluster(logits, image, valid)
    return (colour_bcn - centroid_bck @ member_bkn).abs().sum() / image.shape[1], member_bkn


def _cluster(logits: Tensor, image: Tensor, valid: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return memberships and colours, both zero at nodata, and each image's centroids."""
    weight_b1n = valid.flatten(1).unsqueeze(1).float()
    member_bkn = logits.float().contiguous().flatten(2).softmax(dim=1) * weight_b1n
    colour_bcn = image.float().contiguous().flatten(2) * weight_b1n
    centroid_bck = colour_bcn @ member_bkn.mT / (member_bkn.sum(dim=2).unsqueeze(1) + _EMPTY)
    return member_bkn, colour_bcn, centroid_bck


def hard_clustering(logits: Tensor, image: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """Give each pixel its likeliest cluster. Return the summed L1 error, and the sizes (K,)."""
    chosen = logits == logits.amax(dim=1, keepdim=True)
    error, member_bkn = _reconstruct(chosen.float().log(), image, valid)
    return error, member_bkn.sum(dim=(0, 2))
