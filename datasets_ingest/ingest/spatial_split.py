"""Holding validation and test data out of the labelled tiles, by area.

Tiles that overlap on the ground form one site, and ground is never in two splits. With enough
sites, whole sites are held out. With few, each is cut into strips.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from affine import Affine
from numpy.typing import NDArray

from datasets_ingest.rasters.warp import bounds
from datasets_ingest.schema.geometry import Box, cell_pixels
from datasets_ingest.schema.legend import Legend
from datasets_ingest.schema.manifest import Split, Tile

HELD_OUT_SHARE = 0.15
_SITES_FOR_WHOLE_TILES = 5
_CANDIDATES = 300

TilePart = tuple[int, Box, Split]  # a position in `tiles`, a part of that tile, and its split


def hold_out(tiles: Sequence[Tile], legend: Legend, splits: Sequence[Split]) -> list[TilePart]:
    names: list[Split] = ["labeled", *splits]
    shares = np.array([1 - HELD_OUT_SHARE * len(splits)] + [HELD_OUT_SHARE] * len(splits))
    sites = _find_sites(tiles)
    if len(sites) < _SITES_FOR_WHOLE_TILES:
        pieces = [piece for site in sites for piece in _strips(tiles, site, legend, shares)]
    else:
        counts = np.array([class_pixels(tile, legend) for tile in tiles])
        choice = _balance(np.array([counts[site].sum(axis=0) for site in sites]), shares)
        pieces = [(i, tiles[i].box, s) for site, s in zip(sites, choice, strict=True) for i in site]
    return [(tile, box, names[split]) for tile, box, split in pieces]


def class_pixels(tile: Tile, legend: Legend) -> tuple[int, ...]:
    counts = tile.labels.counts if tile.labels else {}
    pixels = [0] * len(legend.classes)
    for value, index in legend.indices().items():
        pixels[index] += counts.get(value, 0)
    return tuple(pixels)


def _find_sites(tiles: Sequence[Tile]) -> list[list[int]]:
    # Shrunk by a pixel, so that neighbours which only touch stay apart.
    ground = np.array(
        [bounds(Affine(*t.transform), Box(1, 1, t.height - 1, t.width - 1)) for t in tiles]
    ).reshape(-1, 4)
    crs = np.unique([tile.crs or "" for tile in tiles], return_inverse=True)[1]
    placed = np.array([not Affine(*tile.transform).is_identity for tile in tiles], bool)
    site = np.arange(len(tiles))
    for i in np.flatnonzero(placed):
        overlap = ((ground[:, :2] < ground[i, 2:]) & (ground[:, 2:] > ground[i, :2])).all(axis=1)
        site[np.isin(site, site[overlap & placed & (crs == crs[i])])] = site[i]
    return [np.flatnonzero(site == number).tolist() for number in np.unique(site)]


def _balance(counts: NDArray[np.int64], shares: NDArray[np.float64]) -> list[int]:
    """Assign a split to each site, taking the seeded draw that balances the classes best."""
    sizes = np.maximum(1, np.round(shares * len(counts)).astype(int))
    sizes[0] = len(counts) - sizes[1:].sum()
    portions = counts / np.maximum(counts.sum(axis=0), 1)

    def imbalance(choice: NDArray[np.int64]) -> tuple[int, float]:
        got = np.array([portions[choice == split].sum(axis=0) for split in range(len(shares))])
        never_trained = int((got[0] == 0).sum())
        return never_trained, float(np.abs(got - shares[:, None]).sum() + (got == 0).sum())

    random = np.random.RandomState(0)  # unlike Generator, fixed across NumPy's versions
    draws = (random.permutation(np.repeat(range(len(shares)), sizes)) for _ in range(_CANDIDATES))
    return list(min(draws, key=imbalance).tolist())


def _strips(
    tiles: Sequence[Tile], site: list[int], legend: Legend, shares: NDArray[np.float64]
) -> Iterator[tuple[int, Box, int]]:
    """Cut a site across its longer side, so that each strip has its share of labelled ground."""
    # Positions are pixels of the site's first tile.
    frames = {i: ~Affine(*tiles[site[0]].transform) @ Affine(*tiles[i].transform) for i in site}
    centres, weights = [], []
    for i in site:
        cells = tiles[i].labelled_cells(tiles[i].box, legend)
        rows, columns = ((cells[:, :2] + cells[:, 2:]) / 2).T
        centres.append(np.stack(frames[i] @ (columns, rows), axis=1))
        weights.append(cell_pixels(cells) * abs(frames[i].determinant))
    points = np.concatenate(centres)
    axis = int(np.ptp(points, axis=0).argmax())  # 0 is x
    positions, inverse = np.unique(points[:, axis], return_inverse=True)
    reached = np.cumsum(np.bincount(inverse, np.concatenate(weights)))
    gaps = np.append((positions[1:] + positions[:-1]) / 2, np.inf)
    cuts = [gaps[np.abs(reached / reached[-1] - goal).argmin()] for goal in np.cumsum(shares)[:-1]]
    for i in site:
        box = tiles[i].box
        # Each pixel line of the tile goes by its position along the axis, at its middle.
        along_x = abs(frames[i][3 * axis]) >= abs(frames[i][3 * axis + 1])
        lines = np.arange(box.width if along_x else box.height) + 0.5
        middle = np.full_like(lines, (box.height if along_x else box.width) / 2)
        place = (frames[i] @ ((lines, middle) if along_x else (middle, lines)))[axis]
        split = np.searchsorted(cuts, place)
        edges = [0, *(np.flatnonzero(np.diff(split)) + 1).tolist(), len(lines)]
        for start, end in pairwise(edges):
            strip = Box(0, start, box.height, end) if along_x else Box(start, 0, end, box.width)
            yield i, strip, int(split[start])
