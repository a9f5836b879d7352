"""Shares out groups of labels, so that each split gets its part of every class."""

import numpy as np
from numpy.typing import NDArray

_CANDIDATES = 300

Shares = NDArray[np.float64]  # of each part. Where there is a training part, it is the first


def balance(counts: NDArray[np.int64], shares: Shares) -> list[int]:
    """Assign a part to each row of class counts: the seeded draw that balances them best."""
    sizes = np.maximum(1, np.round(shares * len(counts)).astype(int))
    while sizes[1:].sum() >= len(counts):
        sizes[1 + sizes[1:].argmax()] -= 1
    sizes[0] = len(counts) - sizes[1:].sum()
    portions = counts / np.maximum(counts.sum(axis=0), 1)

    def imbalance(choice: NDArray[np.int64]) -> tuple[int, float]:
        got = np.array([portions[choice == split].sum(axis=0) for split in range(len(shares))])
        never_trained = int((got[0] == 0).sum())
        return never_trained, float(np.abs(got - shares[:, None]).sum() + (got == 0).sum())

    random = np.random.RandomState(0)  # unlike Generator, fixed across NumPy's versions
    draws = (random.permutation(np.repeat(range(len(shares)), sizes)) for _ in range(_CANDIDATES))
    return list(min(draws, key=imbalance).tolist())


def extend(
    groups: NDArray[np.int64], earlier: NDArray[np.int64], shares: Shares
) -> NDArray[np.int64]:
    """Keep each item's `earlier` part, and give each new group to the part most in need.

    A new item has the part -1. Where it joins groups of two parts, all go to the first of those.
    """
    _, group = np.unique(groups, return_inverse=True)
    parts, sizes = np.full(group.max() + 1, len(shares)), np.bincount(group)
    np.minimum.at(parts, group, np.where(earlier < 0, len(shares), earlier))
    have = np.bincount(parts, sizes, len(shares) + 1)[:-1]
    for new in np.random.RandomState(0).permutation(np.flatnonzero(parts == len(shares))):
        parts[new] = (have / shares).argmin()
        have[parts[new]] += sizes[new]
    return np.asarray(parts[group] if have[0] else 0 * group, np.int64)
