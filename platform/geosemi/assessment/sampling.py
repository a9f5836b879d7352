"""Draws a stratified random sample of a map."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.errors import GeosemiError
from datasets_ingest.ingest.subsample import apportion
from datasets_ingest.labels.sample_design import PointDesign
from datasets_ingest.rasters.ground import LONGITUDE_LATITUDE, apply, transform_points
from datasets_ingest.rasters.pixel_areas import in_metres
from geosemi.assessment.class_map import BUFFER, ClassMap, Extent

_LEAST_POINTS = 50  # of a rare class, if the sample is large enough
_BESIDE_CHANGE, _FAR_FROM_CHANGE = 0.15, 0.01  # the expected shares of missed change


def allocate(
    extents: Mapping[int, Extent], points: int, unchanged: Sequence[int] = ()
) -> dict[int, int]:
    """Share points out by area, but give rare classes enough for their user's accuracy.

    In a change map, they also follow how much the truth varies in a stratum (Neyman allocation).
    """
    if points < 2 * len(extents):
        raise GeosemiError(
            f"The map has {len(extents)} classes, and each needs two points. Give --points "
            f"{2 * len(extents)} or more."
        )
    most = [min(extent.pixels, points) for extent in extents.values()]
    least = [min(max(2, min(_LEAST_POINTS, points // (2 * len(extents)))), n) for n in most]
    expected = dict.fromkeys(unchanged, _FAR_FROM_CHANGE) | {BUFFER: _BESIDE_CHANGE}
    shares = np.array([expected.get(value, 0.5) for value in extents])
    weights = np.sqrt(4 * shares * (1 - shares)) * [extent.hectares for extent in extents.values()]
    counts = apportion(points, weights.tolist(), least, most)
    return dict(zip(extents, counts, strict=True))


def draw(
    class_map: ClassMap, extents: Mapping[int, Extent], counts: Mapping[int, int], seed: int
) -> tuple[NDArray[Any], list[PointDesign]]:
    """Draw pixels in proportion to their area, and return their columns and rows, shuffled.

    Each pixel gets an exponential key at the rate of its area, and the smallest keys win. The
    map's content seeds the keys too, or a retrained map would get the points that it learnt from.
    """
    random = np.random.default_rng([seed, class_map.checksum])
    best = {value: np.empty((0, 3)) for value in counts}  # key, column and row
    for box, distinct, places, square_metres in class_map.chunks():
        keys = random.standard_exponential(len(places)) / square_metres
        for place, value in enumerate(distinct.tolist()):
            if value in best:
                bound = best[value][-1, 0] if len(best[value]) == counts[value] else np.inf
                rows, columns = np.divmod(
                    found := np.flatnonzero((places == place) & (keys < bound)), box.width
                )
                new = np.stack([keys[found], columns + box.left, rows + box.top], axis=1)
                merged = np.vstack([best[value], new])
                best[value] = merged[merged[:, 0].argsort()[: counts[value]]]
    pixels = np.vstack(list(best.values()))[:, 1:]
    strata, order = np.repeat(list(counts), list(counts.values())), random.permutation(len(pixels))
    name = hashlib.sha256(pixels.tobytes()).digest()[:8]
    total = sum(e.hectares for e in extents.values())
    grid, centres = class_map.grid, pixels[order] + 0.5
    ground = [apply(grid.transform, centres + step) for step in (0, 0.5, (0.5, -0.5))]
    middle, *corners = (in_metres(grid.crs, points) for points in ground)
    reach = np.max([np.linalg.norm(corner - middle, axis=1) for corner in corners], axis=0)
    places = np.column_stack([transform_points(grid.crs, LONGITUDE_LATITUDE, ground[0]), reach])
    designs = [
        PointDesign(
            name,
            value,
            extents[value].hectares,
            extents[value].pixels,
            n,
            total,
            len(order),
            *place,
        )
        for n, (value, place) in enumerate(
            zip(strata[order].tolist(), places.tolist(), strict=True), 1
        )
    ]
    return pixels[order], designs
