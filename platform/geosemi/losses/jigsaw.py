"""The jigsaw puzzle (Noroozi and Favaro, 2016): which of P orders are a window's 9 pieces in?"""

from functools import cache
from itertools import permutations

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional


@cache
def distant_orders(count: int) -> Tensor:
    """Return (count, 9) permutations of maximal Hamming distance, starting from the identity."""
    pieces_9n = np.array(list(permutations(range(9))), np.uint8).T.copy()
    nearest, chosen = np.full(pieces_9n.shape[1], 9, np.uint8), [0]
    while len(chosen) < count:
        hamming = (pieces_9n != pieces_9n[:, chosen[-1:]]).sum(axis=0, dtype=np.uint8)
        nearest = np.minimum(nearest, hamming)
        chosen.append(int(nearest.argmax()))
    return torch.from_numpy(pieces_9n[:, chosen].T.astype(np.int64))


def rearrange(image: Tensor, order: Tensor) -> Tensor:
    """Move piece order[b, i] of each image (B, C, H, H) to place i. A spare edge stays in place."""
    batch, bands, side = *image.shape[:2], image.shape[2] // 3
    board = (..., slice(3 * side), slice(3 * side))
    pieces = image[board].reshape(batch, bands, 3, side, 3, side).permute(0, 2, 4, 1, 3, 5)
    moved = pieces.flatten(1, 2).take_along_dim(order.view(batch, 9, 1, 1, 1), dim=1)
    result = image.clone()
    result[board] = moved.unflatten(1, (3, 3)).permute(0, 3, 1, 4, 2, 5).flatten(4).flatten(2, 3)
    return result


def jigsaw_cross_entropy(logits: Tensor, answer: Tensor, valid: Tensor) -> Tensor:
    """Sum the cross-entropy of the permutations.

    Each window counts once for each valid pixel. logits (B, P), answer (B,), valid (B, H, W).
    """
    losses = functional.cross_entropy(logits.float(), answer, reduction="none")
    return (losses * valid.sum(dim=(1, 2))).sum()
