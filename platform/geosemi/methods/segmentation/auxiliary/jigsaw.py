"""The jigsaw puzzle (Noroozi and Favaro, 2016): which of P orders are a window's 9 pieces in?"""

from functools import cache
from itertools import permutations

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

_PAIRS = 81
_FLOOR = 1e-3  # under the logarithm: below it, edges match equally well
_FIRST_SHARPNESS = 0.25  # from 1, the logits are too sure of wrong orders to learn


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


class SeamHead(nn.Module):
    """Maps features (B, C, H, H) to logits (B, P): how well the edges that each order joins match.

    Overhead imagery has no top or bottom, so a piece alone does not tell its place.
    """

    across: Tensor  # (P, 6): the pairs of places, as 9 * left + right, that an order joins
    down: Tensor

    def __init__(self, orders: Tensor) -> None:
        super().__init__()
        places = orders.argsort(dim=1).view(-1, 3, 3)
        for name, board in (("across", places), ("down", places.mT)):
            pairs = 9 * board[..., :-1] + board[..., 1:]
            self.register_buffer(name, pairs.flatten(1), persistent=False)
        # Features run on across the shuffled image's own seams, which would favour its own order.
        self.norm = nn.BatchNorm1d(2 * _PAIRS, affine=False)
        self.sharpness = nn.Parameter(torch.tensor(_FIRST_SHARPNESS))

    def forward(self, features: Tensor) -> Tensor:
        side = features.shape[-1] // 3
        board = features[..., : 3 * side, : 3 * side].unflatten(3, (3, side))
        pieces = board.unflatten(2, (3, side)).permute(0, 2, 4, 1, 3, 5)  # (B, 3, 3, C, h, w)
        edges = [_mismatch(turned[..., -1], turned[..., 0]) for turned in (pieces, pieces.mT)]
        across, down = self.norm(torch.cat(edges, dim=1)).split(_PAIRS, dim=1)
        logits: Tensor = -self.sharpness * (across[:, self.across] + down[:, self.down]).sum(dim=2)
        return logits


def _mismatch(first: Tensor, second: Tensor) -> Tensor:
    """Return the log mean squared difference (B, 81) of all pairs of edges (B, 3, 3, C, length)."""
    ours, theirs = (edges.flatten(3).flatten(1, 2).float() for edges in (first, second))
    return ((ours[:, :, None] - theirs[:, None]).square().mean(dim=3) + _FLOOR).log().flatten(1)


def pooled_head(channels: int, orders: int) -> nn.Module:
    """Build a linear layer on each piece's mean, as for photographs."""
    return nn.Sequential(nn.AdaptiveAvgPool2d(3), nn.Flatten(), nn.Linear(9 * channels, orders))
