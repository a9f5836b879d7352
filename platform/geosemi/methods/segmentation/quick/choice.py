"""Chooses the pixels to label next, by uncertainty herding (Bae et al., 2024 and 2025)."""

from collections.abc import Iterator

import torch
from torch import Tensor

from geosemi.methods.heads import BALANCE
from geosemi.methods.segmentation.quick.features import Rows
from geosemi.methods.segmentation.quick.head import QuickHead, Space, uncertainty

LABELS_TO_TRUST = 20  # before which the head's uncertainty says little
_TEXTURE_WEIGHT = 0.7
_MOST_TARGETS = 2000


def herd(pool: Rows, covered: Rows | None, head: QuickHead | None, free: Tensor) -> Iterator[int]:
    """Yield the candidate that is most like what nothing `covered` or yielded is like.

    A `head` makes uncertain and rare ground count for more. Only `free` candidates are yielded,
    and the caller may strike some out meanwhile.
    """
    space = Space.of(pool.textures)

    def placed(rows: Rows) -> Tensor:
        return torch.cat(
            [_TEXTURE_WEIGHT * space.of_textures(rows.textures), rows.cells.float()], dim=1
        )

    candidates, some = placed(pool), slice(None, None, -(-len(free) // _MOST_TARGETS))
    targets = candidates[some]
    distances = torch.cdist(candidates, targets).square_()
    scale = -1 / (float(distances.mean()) + 1e-12)
    likeness, cover = distances.mul_(scale).exp_(), torch.zeros(len(targets))
    if covered:
        cover = (torch.cdist(placed(covered), targets).amin(dim=0).square() * scale).exp()
    weights = torch.ones(len(targets))
    if head:
        found = head.probabilities(pool.take(some))
        weights = uncertainty(found) * (found @ found.mean(dim=0).clamp(min=1e-3) ** -BALANCE)

    def gain(which: int | slice) -> Tensor:
        return (likeness[which] - cover).clamp_(min=0) @ weights

    # Gains only fall, so most need not be computed again.
    bounds = gain(slice(None))
    while free.any():
        best = int(bounds.masked_fill_(~free, -1).argmax())
        bounds[best] = gain(best)
        if bounds[best] >= bounds.max():
            cover, free[best] = torch.maximum(cover, likeness[best]), False
            yield best
