"""Tells which images show one ground, and so may be the bands or the dates of one image."""

import re
from collections.abc import Mapping
from functools import lru_cache

from datasets_ingest.rasters.ground import Grid, overlapping
from datasets_ingest.rasters.imagery import open_image
from datasets_ingest.rasters.sources import ImageSource
from datasets_ingest.rasters.warp import bounds
from datasets_ingest.schema.bands import KNOWN_MEANINGS, band_number
from datasets_ingest.schema.dates import split_date
from datasets_ingest.schema.file_names import folded, stem
from datasets_ingest.schema.split_names import split_folders, split_of_path
from datasets_ingest.storage import uris

# The shares of a side by which footprints may differ.
OF_BANDS = 0.02  # several resolutions end in different places
OF_DATES = 0.2  # a Landsat scene's frame moves from pass to pass


@lru_cache(1 << 16)
def header_of(image: ImageSource) -> tuple[Grid, tuple[str, ...]]:
    with open_image(image) as reader:
        return Grid.of(reader.dataset), reader.band_names


def footprints_agree(one: Grid, other: Grid, share: float) -> bool:
    pixel = max(abs(grid.transform.determinant) for grid in (one, other)) ** 0.5
    ours, theirs = (bounds(grid.transform, grid.box) for grid in (one, other))
    slack = max(pixel, share * (ours[2] - ours[0]))
    return one.crs == other.crs and all(
        abs(a - b) <= slack for a, b in zip(ours, theirs, strict=True)
    )


def is_a_variable(word: str) -> bool:
    return bool(band_number(word)) or (len(word) > 1 and folded(word) in KNOWN_MEANINGS)


def ground_words(path: str) -> tuple[str, ...]:
    parts = [split_date(part).rest for part in (*path.split("/")[:-1], stem(path))]
    return tuple(w for p in parts for w in re.split(r"[ _.-]", p) if w and not is_a_variable(w))


def by_ground(images: Mapping[str, ImageSource], share: float = OF_DATES) -> list[list[str]]:
    """Group the paths of one split that show one ground. Without a place, their names tell."""
    grids = [grid for grid, _ in uris.map_requests(header_of, images.values())]
    distinct = list(dict.fromkeys(grids))
    first = {grid: grid for grid in distinct}
    for one, other in (
        (distinct[i], distinct[j]) for i, j in overlapping(distinct, distinct) if i < j
    ):
        if first[other] is other and footprints_agree(first[one], other, share):
            first[other] = first[one]
    groups, splits = dict[object, list[str]](), split_folders(images)
    for path, grid in zip(images, grids, strict=True):
        place = first[grid] if grid.is_georeferenced else ground_words(path)
        groups.setdefault((split_of_path(path, splits), place), []).append(path)
    return list(groups.values())
