"""Splits labelled tiles by area.

Tiles that overlap on the ground, or have the same pixels, form one site, and ground is never in two
splits. With enough sites, whole sites are held out. With few, each is cut into strips.
"""

from collections.abc import Iterator, Sequence
from itertools import islice, pairwise, permutations, product

import numpy as np
from affine import Affine
from numpy.typing import NDArray

from datasets_ingest.rasters.ground import Grid, apply, needs_transform, overlapping
from datasets_ingest.schema.balance import Shares, balance
from datasets_ingest.schema.geometry import Box, cell_pixels, covered_cells
from datasets_ingest.schema.legend import Legend
from datasets_ingest.schema.manifest import SPLIT_RULE, Tile

SITES_FOR_WHOLE_TILES = 5
_MOST_ORDERS = 6

TilePart = tuple[int, Box, int]  # a position in `tiles`, a box of that tile, and its part


def split_sites(
    tiles: Sequence[Tile], legend: Legend, shares: Shares, rule: int = SPLIT_RULE
) -> list[TilePart]:
    """Divide the tiles. Rule 1 does not look at the strips' classes."""
    sites = find_sites(tiles, rule)
    if len(sites) < max(SITES_FOR_WHOLE_TILES, len(shares)):
        return [part for site in sites for part in _best_strips(tiles, site, legend, shares, rule)]
    counts = np.array([class_pixels(tile, legend) for tile in tiles])
    choice = balance(np.array([counts[site].sum(axis=0) for site in sites]), shares)
    return [(i, tiles[i].box, part) for site, part in zip(sites, choice, strict=True) for i in site]


def class_pixels(tile: Tile, legend: Legend) -> tuple[int, ...]:
    counts = tile.labels.counts if tile.labels else {}
    pixels = [0] * len(legend.classes)
    for value, index in legend.indices().items():
        pixels[index] += counts.get(value, 0)
    return tuple(pixels)


def originals(tiles: Sequence[Tile]) -> list[int]:
    """Return, for each tile, the position of the first that has the same pixels."""
    first: dict[object, int] = {}
    return [first.setdefault((tile.checksum, tile.box), i) for i, tile in enumerate(tiles)]


def find_sites(tiles: Sequence[Tile], rule: int = SPLIT_RULE) -> list[list[int]]:
    """Group the tiles that overlap; from rule 2 across CRSs, and from rule 3 with their copies."""
    # Shrunk by a pixel, so that neighbours which only touch stay apart.
    grids = [Grid.of(tile).part(tile.box.grown(-1)) for tile in tiles]
    neighbours: list[list[int]] = [[] for _ in tiles]
    for i, j in overlapping(grids, grids):
        if rule > 1 or tiles[i].crs == tiles[j].crs:
            neighbours[i].append(j)
    for i, original in enumerate(originals(tiles) if rule > 2 else ()):
        neighbours[i] += [i, original] * (original != i)
    site = np.arange(len(tiles))
    for i, others in enumerate(neighbours):
        if others[1:]:
            site[np.isin(site, site[others])] = site[i]
    return [np.flatnonzero(site == number).tolist() for number in np.unique(site)]


def _best_strips(
    tiles: Sequence[Tile], site: list[int], legend: Legend, shares: Shares, rule: int
) -> list[TilePart]:
    """Try both directions and several orders, and take the first with the fewest classes absent."""

    def absent(strips: list[TilePart]) -> tuple[int, int]:
        present = np.zeros((len(shares), len(legend.classes)), bool)
        for i, box, part in strips:
            coverage = labels.coverage if (labels := tiles[i].labels) else {}
            for value, index in legend.indices().items():
                if value in coverage:
                    present[part, index] |= bool(len(covered_cells([coverage[value]], box)))
        return int((~present[0]).sum()), int((~present).sum())

    orders = list(islice(permutations(range(len(shares))), _MOST_ORDERS))
    ways = product((False, True), orders) if rule > 1 else [(False, orders[0])]
    return min((list(_strips(tiles, site, legend, shares, *way, rule)) for way in ways), key=absent)


def _frame(tile: Tile, reference: Tile) -> Affine:
    """Return the map from a tile's pixels to those of another, which is nearly affine."""
    ours, theirs = Grid.of(tile), Grid.of(reference)
    if not needs_transform(tile.crs, reference.crs):
        return Affine(*(~theirs.transform @ ours.transform)[:6])
    corners = np.array([(0, 0), (tile.width, 0), (0, tile.height)], float)
    origin, right, down = theirs.to_pixels(tile.crs, apply(ours.transform, corners))
    (a, d), (b, e) = (right - origin) / tile.width, (down - origin) / tile.height
    return Affine(a, b, origin[0], d, e, origin[1])


def _strips(
    tiles: Sequence[Tile],
    site: list[int],
    legend: Legend,
    shares: Shares,
    lengthwise: bool,
    order: Sequence[int],
    rule: int,
) -> Iterator[TilePart]:
    """Cut a site across its longer side, so that each strip has its share of labelled ground."""
    first = originals(tiles) if rule > 2 else range(len(tiles))
    # A copy that lies elsewhere, or nowhere, is cut as its original is.
    alike = {
        i: i if overlapping([Grid.of(tiles[i])], [Grid.of(tiles[first[i]])]) else first[i]
        for i in site
    }
    frames = {i: _frame(tiles[alike[i]], tiles[site[0]]) for i in site}
    centres, weights = [], []
    for i in site:
        cells = tiles[i].labelled_cells(tiles[i].box, legend)
        rows, columns = ((cells[:, :2] + cells[:, 2:]) / 2).T
        centres.append(np.stack(frames[i] @ (columns, rows), axis=1))
        weights.append(cell_pixels(cells) * abs(frames[i].determinant))
    points = np.concatenate(centres)
    axis = int(np.ptp(points, axis=0).argmax()) ^ lengthwise  # 0 is x
    positions, inverse = np.unique(points[:, axis], return_inverse=True)
    reached = np.cumsum(np.bincount(inverse, np.concatenate(weights)))
    gaps = np.append((positions[1:] + positions[:-1]) / 2, np.inf)
    goals = np.cumsum(shares[list(order)])[:-1]
    cuts = [gaps[np.abs(reached / reached[-1] - goal).argmin()] for goal in goals]
    for i in site:
        box = tiles[i].box
        # Each pixel line of the tile goes by its position along the axis, at its middle.
        along_x = abs(frames[i][3 * axis]) >= abs(frames[i][3 * axis + 1])
        lines = np.arange(box.width if along_x else box.height) + 0.5
        length = box.height if along_x else box.width
        middle = np.full_like(lines, length / 2)
        middles = np.stack((lines, middle) if along_x else (middle, lines), 1)
        place = apply(frames[i], middles)[:, axis]
        strip: NDArray[np.intp] = np.searchsorted(cuts, place)
        # A line of a turned tile may cross a cut, and is then in no split.
        if rule > 1 and (slant := abs(frames[i][3 * axis + along_x]) * length / 2) > 0.01:
            reach = slant + abs(frames[i][3 * axis + 1 - along_x])
            strip[np.searchsorted(cuts, place - reach) != np.searchsorted(cuts, place + reach)] = -1
        edges = [0, *(np.flatnonzero(np.diff(strip)) + 1).tolist(), len(lines)]
        for start, end in pairwise(edges):
            if strip[start] >= 0:
                part = Box(0, start, box.height, end) if along_x else Box(start, 0, end, box.width)
                yield i, part, order[strip[start]]
