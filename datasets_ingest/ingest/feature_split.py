"""Splits sparse labels by feature, class by class.

A feature is never divided, nor are its copies on overlapping tiles, nor a cluster of neighbours.
Where a class has many features, those in one spatial block stay together too.
"""

from collections.abc import Iterable, Sequence
from itertools import chain, count

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from datasets_ingest.ingest.site_split import originals
from datasets_ingest.rasters.ground import Grid, apply, overlapping
from datasets_ingest.schema.balance import Shares, balance, extend
from datasets_ingest.schema.manifest import Manifest, Split

ALWAYS_TRAINED = -1  # the fold of a class's only feature
_BLOCK_SIDES = (1024, 512, 256, 128, 64, 32, 16, 8, 4)  # pixels
_ENOUGH_BLOCKS = 20  # of a class
_REACH = 48  # pixels: the forest's widest texture has a standard deviation of half this

Numbers = NDArray[np.int64]


class FeatureGroups:
    """The features of some tiles that label a pixel, and the groups in which they are held out."""

    def __init__(self, manifest: Manifest, tiles: Sequence[int], rule: int) -> None:
        tables = [manifest.features[tile].table for tile in tiles]
        free = {tile: table[:, 5] > 0 for tile, table in zip(tiles, tables, strict=True)}
        for area in manifest.given_areas:
            free[area.tile][manifest.features_in(area)] = False
        numbers = [*map(np.flatnonzero, free.values())]
        rows = np.vstack([table[kept] for table, kept in zip(tables, numbers, strict=True)])
        self.tile, self.number = np.repeat(tiles, [*map(len, numbers)]), np.concatenate(numbers)
        self.boxes, (self.classes, self.pixels, keys) = rows[:, :4], rows[:, 4:].T
        self.keys = keys
        _, first, same = np.unique(keys, return_index=True, return_inverse=True)
        links = [*enumerate(first[same].tolist()), *self._copies(manifest, tiles)]
        if rule > 2:
            links += self._neighbours(manifest, tiles)
        self._manifest, self._whole = manifest, (whole := _components(len(rows), links))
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

    def _neighbours(self, manifest: Manifest, tiles: Sequence[int]) -> list[tuple[int, int]]:
        """Pair the features of one class that lie in a cluster, or on copies of one image.

        The reach is at most half of an even spacing, or a dense random sample would be one cluster.
        """
        records = [manifest.tiles[tile] for tile in tiles]
        members = [np.flatnonzero(self.tile == tile) for tile in tiles]
        centres = (self.boxes[:, 1::-1] + self.boxes[:, :1:-1]) / 2  # columns and rows
        spanned = sum(np.ptp(centres[own], axis=0).prod() for own in members if len(own))
        reach = min(_REACH, (spanned / len(centres)) ** 0.5 / 2)
        grids, first = [*map(Grid.of, records)], originals(records)
        near = set(overlapping([grid.part(grid.box.grown(_REACH)) for grid in grids], grids))
        links: list[tuple[int, int]] = []
        for i, j in {*near, *enumerate(first), *((i, i) for i in range(len(tiles)))}:
            if len(ours := members[i]) and len(theirs := members[j]):
                moved = centres[ours]
                if i != j and (i, j) in near:
                    moved = grids[j].to_pixels(grids[i].crs, apply(grids[i].transform, moved))
                found = KDTree(centres[theirs]).query_ball_point(np.nan_to_num(moved), reach)
                a, b = np.repeat(ours, [*map(len, found)]), theirs[[*chain(*found)]]
                alike = self.classes[a] == self.classes[b]
                links += zip(a[alike].tolist(), b[alike].tolist(), strict=True)
        return links

    def earlier_parts(self, earlier: Iterable[Manifest], names: Sequence[Split]) -> Numbers:
        """Return the part that each feature has in the first manifest that holds it, or -1."""
        known: dict[object, int] = {}
        for manifest in earlier:
            for area in (a for a in manifest.areas if a.features is not None):
                for row in manifest.features[area.tile].table[manifest.features_in(area), :4]:
                    place = manifest.tiles[area.tile].checksum, *row.tolist()
                    known.setdefault(place, names.index(area.split))
        checksums = [self._manifest.tiles[tile].checksum for tile in self.tile]
        places = zip(checksums, *self.boxes.T.tolist(), strict=True)
        return np.array([known.get(place, -1) for place in places], np.int64)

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

    def hold_out(self, shares: Shares, earlier: Numbers) -> Numbers | None:
        """Assign a part to each feature: 0 to train, then val. None if val would be empty.

        A class with one group is only trained on. With two, the smaller is for the last part.
        """
        parts = np.zeros(len(self.tile), np.int64)
        can_fill_all = any(len(groups) >= len(shares) for groups in self.groups)
        for groups in self.groups:
            sizes = np.array([[self.pixels[group].sum()] for group in groups])
            if (earlier[members := np.concatenate(groups)] >= 0).any():
                parts[members] = extend(self._whole[members], earlier[members], shares)
            elif len(groups) >= len(shares):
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
