"""The ground whose labels trained or selected a model, and where that lies in other data."""

from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np

from datasets_ingest.rasters.ground import Grid, overlapping
from datasets_ingest.schema.geometry import Cells, pack, unpack
from datasets_ingest.schema.manifest import Area, Manifest, Tile, digest
from datasets_ingest.storage.documents import Record

Use = Literal["train", "val"]
Seen = dict[Use, Cells]  # boxes in one tile


class Footprint(Record):
    """Labelled boxes of one image."""

    use: Use
    source: str  # a hash of its path and stamp
    checksum: int
    crs: str | None
    transform: tuple[float, float, float, float, float, float]
    height: int
    width: int
    boxes: str  # packed


def _source_of(tile: Tile) -> str:
    return digest(tile.source, tile.source_stamp.partition("+")[0], tile.transform[2::3])


def footprints_of(manifest: Manifest, areas: Iterable[Area], use: Use) -> list[Footprint]:
    footprints = []
    for area in areas:
        tile = manifest.tiles[area.tile]
        is_sparse = area.tile in manifest.features
        footprints.append(
            Footprint(
                use=use,
                source=_source_of(tile),
                boxes=pack(manifest.labelled_boxes(area) if is_sparse else np.array([area.box])),
                **tile.model_dump(include={"checksum", "crs", "transform", "height", "width"}),
            )
        )
    return footprints


def find_seen(
    footprints: Sequence[Footprint], tiles: Sequence[Tile], by_ground: bool = True
) -> dict[int, Seen]:
    """Find the footprints in each tile: on the same image, or `by_ground` in any image."""
    grids, theirs = [*map(Grid.of, tiles)], [*map(Grid.of, footprints)]
    by_identity: dict[object, list[int]] = {}
    for number, footprint in enumerate(footprints):
        for key in (footprint.source, (footprint.checksum, footprint.height, footprint.width)):
            by_identity.setdefault(key, []).append(number)
    same = {
        (i, j)
        for i, tile in enumerate(tiles)
        for key in (_source_of(tile), (tile.checksum, tile.height, tile.width))
        for j in by_identity.get(key, ())
    }
    seen: dict[int, Seen] = {}
    for i, j in sorted(same | set(overlapping(grids, theirs) if by_ground else ())):
        boxes, use = unpack(footprints[j].boxes, 4).astype(np.int32), footprints[j].use
        if (i, j) not in same or grids[i].box != theirs[j].box:
            boxes = theirs[j].boxes_in(grids[i], boxes)
        found = seen.setdefault(i, {})
        found[use] = np.vstack([found[use], boxes]) if use in found else boxes
    return seen


def is_inside(boxes: Cells, covers: Cells) -> bool:
    """Tell whether each of `boxes` lies within one of `covers`."""
    return all(
        ((covers[:, :2] <= box[:2]) & (covers[:, 2:] >= box[2:])).all(1).any() for box in boxes
    )
