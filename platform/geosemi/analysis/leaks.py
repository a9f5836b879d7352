"""Tiles of different splits that share pixels or ground."""

from typing import Literal, NamedTuple

import numpy as np
import shapely

from geosemi.analysis.neighbours import nearest
from geosemi.analysis.samples import Samples, TileInfo

_LEAST_CORRELATION = 0.995
_LEAST_CONTRAST = 8  # grey levels: all calm water looks the same

Kind = Literal["copy", "overlap", "look-alike", "neighbour"]


class Leak(NamedTuple):
    kind: Kind
    first: TileInfo
    second: TileInfo


def _side(unit: TileInfo) -> str:
    """Return a tile's split, counting the labelled and unlabelled ones as one."""
    return "training" if unit.split in ("labeled", "unlabeled") else unit.split


def find_leaks(samples: Samples) -> list[Leak]:
    """List each leaking pair once, as the most serious kind that it is."""
    units = samples.units
    pairs: dict[tuple[int, int], Kind] = {}

    def add(kind: Kind, first: int, second: int) -> None:
        if _side(units[first]) != _side(units[second]):
            pairs.setdefault((min(first, second), max(first, second)), kind)

    copies: dict[object, dict[str, int]] = {}
    for index, unit in enumerate(units):
        for twin in (twins := copies.setdefault(unit.checksum, {})).values():
            add("copy", twin, index)
        twins.setdefault(_side(unit), index)
    tree = shapely.STRtree([unit.core for unit in units])
    for first, second in tree.query(tree.geometries, "intersects").T.tolist():
        add("overlap", first, second)
    for first, second in _look_alikes(samples):
        add("look-alike", first, second)
    tree = shapely.STRtree([unit.outline for unit in units])
    for first, second in tree.query(tree.geometries, "dwithin", distance=1e-6).T.tolist():
        add("neighbour", first, second)
    return [Leak(kind, units[first], units[second]) for (first, second), kind in pairs.items()]


def _look_alikes(samples: Samples) -> list[tuple[int, int]]:
    """Find near-duplicates, such as copies in another format, by their windows' thumbnails."""
    greys = samples.thumbnails.mean(axis=3, dtype=np.float32).reshape(len(samples.unit), -1)
    varied = np.flatnonzero(greys.std(axis=1) > _LEAST_CONTRAST)
    if not len(varied):
        return []
    centred = greys[varied] - greys[varied].mean(axis=1, keepdims=True)
    centred /= np.linalg.norm(centred, axis=1, keepdims=True)
    owners = samples.unit[varied]
    sides = np.unique([_side(samples.units[unit]) for unit in owners], return_inverse=True)[1]
    correlation, whose = nearest(centred, sides, centred, sides)
    alike = correlation > _LEAST_CORRELATION
    return list(zip(owners[alike].tolist(), owners[whose[alike]].tolist(), strict=True))
