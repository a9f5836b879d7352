"""Splits sparse labels by feature, class by class.

A feature is never divided, nor are its copies on overlapping tiles. Where a class has many
features, those in one spatial block stay together, since neighbours would flatter a score.
"""

from collections.abc import Sequence
from itertools import count

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from datasets_ingest.ingest.site_split import Shares, balance
from datasets_ingest.rasters.ground import Grid, overlapping
from datasets_ingest.schema.manifest import Manifest

ALWAYS_TRAINED = -1  # the fold of a class's only feature
_BLOCK_SIDES = (1024, 512, 256, 128, 64, 32, 16, 8, 4)  # pixels
_ENOUGH_BLOCKS = 20  # of a class

Numbers = NDArray[np.int64]


class FeatureGroups:
    """The features of some tiles that label a pixel, and the groups in which they are held out."""

    def __init__(self, manifest: Manifest, tiles: Sequence[int]) -> None:
        tables = [manifest.features[tile].table for tile in tiles]
        numbers = [np.flatnonzero(table[:, 5]) for table in tables]
        rows = np.vstack([table[kept] for table, kept in zip(tables, numbers, strict=True)])
        self.tile, self.number = np.repeat(tiles, [*map(len, numbers)]), np.concatenate(numbers)
        self.boxes, (self.classes, self.pixels, keys) = rows[:, :4], rows[:, 4:].T
        _, first, same = np.unique(keys, return_index=True, return_inverse=True)
        links = [*enumerate(first[same].tolist()), *self._copies(manifest, tiles)]
        whole = _components(len(rows), links)
        # For each class, the features of each of its groups.
        self.groups = [
            self._blocks(whole, np.flatnonzero(self.classes == c)) for c in np.unique(self.classes)
        ]

    def _copies(self, manifest: Manifest, tiles: Sequence[int]) -> list[tuple[int, int]]:
        """Pair the features of one class that touch on the ground, but are on different tiles."""
        grids = [Grid.of(manifest.tiles[tile]) for tile in tiles]
        links: list[tuple[int, int]] = []
        for i, j in overlapping([grid.part(grid.box.grown(1)) for grid in grids], grids):
            if i < j:
                ours, theirs = (np.flatnonzero(self.tile == tiles[k]) for k in (i, j))
                moved = grids[i].boxes_in(grids[j], self.boxes[ours].astype(np.int32))
                tree = shapely.STRtree(shapely.box(*self.boxes[theirs].T))
                a, b = tree.query(shapely.box(*moved.T))
                alike = self.classes[ours[a]] == self.classes[theirs[b]]
                links += zip(ours[a[alike]].tolist(), theirs[b[alike]].tolist(), strict=True)
        return links

    def _blocks(self, whole: Numbers, members: Numbers) -> list[Numbers]:
        """Group one class's features by the largest blocks of which there are enough."""
        _, first, group = np.unique(whole[members], return_index=True, return_inverse=True)
        boxes, tiles = self.boxes[members[first]], self.tile[members[first]]
        for side in _BLOCK_SIDES:
            places = np.column_stack([tiles, (boxes[:, :2] + boxes[:, 2:]) // (2 * side)])
            blocks, block_of = np.unique(places, axis=0, return_inverse=True)
            if len(blocks) >= _ENOUGH_BLOCKS:
                group = block_of.ravel()[group]
                break
        groups = [members[group == number] for number in range(group.max() + 1)]
        # By place, since the features' numbers depend on the path of their file.
        return sorted(
            groups, key=lambda g: min(np.column_stack([self.tile[g], self.boxes[g]]).tolist())
        )

    def hold_out(self, shares: Shares) -> Numbers | None:
        """Assign a part to each feature: 0 to train, then val. None if val would be empty.

        A class with one group is only trained on. With two, the smaller is for the last part.
        """
        parts = np.zeros(len(self.tile), np.int64)
        can_fill_all = any(len(groups) >= len(shares) for groups in self.groups)
        for groups in self.groups:
            sizes = np.array([[self.pixels[group].sum()] for group in groups])
            if len(groups) >= len(shares):
                for group, part in zip(groups, balance(sizes, shares), strict=True):
                    parts[group] = part
            elif len(groups) > 1:
                parts[groups[sizes.argmin()]] = len(shares) - 1 if can_fill_all else 1
        return parts if (parts == 1).any() else None

    def folds(self, folds: int) -> Numbers:
        """Deal each class's groups out to the folds, the largest first."""
        assigned, turn = np.full(len(self.tile), ALWAYS_TRAINED, np.int64), count()
        for groups in self.groups:
            if len(groups) > 1:
                for group in sorted(groups, key=lambda group: -self.pixels[group].sum()):
                    assigned[group] = next(turn) % folds
        return assigned


def _components(count: int, links: Sequence[tuple[int, int]]) -> NDArray[np.int64]:
    """Number the connected groups of `count` items, and return each item's."""
    pairs = np.array(links, int).reshape(-1, 2).T
    graph = coo_array((np.ones(len(links), bool), tuple(pairs)), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1], np.int64)
