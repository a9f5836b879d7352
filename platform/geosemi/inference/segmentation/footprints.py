"""The ground whose labels trained or selected a model, and where that lies in other data."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Literal

import numpy as np
import shapely

from datasets_ingest.rasters.ground import Grid, overlapping
from datasets_ingest.schema.geometry import Cells, pack, unpack
from datasets_ingest.schema.manifest import Area, Manifest, Split, Tile, digest
from datasets_ingest.storage import uris
from datasets_ingest.storage.documents import Document, Record

_SCORED: tuple[Split, ...] = ("val", "test")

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

    is_inherited: bool = False  # from a teacher, or a model that was fine-tuned
    is_exact: bool = True  # if not, the labels lie somewhere in the boxes

    def blurred(self) -> "Footprint":
        """Keep a whole image or a strip of one. Points and polygons become their image's bounds."""
        boxes, whole = unpack(self.boxes, 4), np.array([[0, 0, self.height, self.width]])
        if len(boxes) == 1 and (boxes[0, 2:] - boxes[0, :2] == whole[0, 2:]).any():
            return self
        return self.model_copy(update={"boxes": pack(whole), "is_exact": False})


class Footprints(Document):
    """A model's exact footprints. They stay beside its folder, which can then be shared."""

    FORMAT: ClassVar[str] = "geosemi-footprints"
    VERSION: ClassVar[int] = 1

    model: str  # a hash of its card
    footprints: tuple[Footprint, ...]


def footprints_file(model_folder: str) -> str:
    return f"{model_folder}.footprints.json"


def identity_of(card: Mapping[str, Any]) -> str:
    """Hash what tells a model from others, in fields that every version of its card has."""
    images = [(f["use"], f["source"], f["checksum"]) for f in card.get("footprints", ())]
    return digest(card["data_fingerprint"], card["method"], card["step"], images)


def exact_footprints(model_folder: str, identity: str) -> tuple[Footprint, ...] | None:
    """Read a saved model's exact footprints, without torch. None if they are not to be had."""
    if uris.find_file(file := footprints_file(model_folder)):
        if (beside := Footprints.read(file)).model == identity:
            return beside.footprints
    elif found := uris.find_file(model_folder, "model.json"):
        card = json.loads(uris.read_bytes(found.uri))
        own = tuple(map(Footprint.model_validate, card.get("footprints", ())))
        if identity_of(card) == identity and all(footprint.is_exact for footprint in own):
            return own
    return None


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


def seen_in_own_data(
    footprints: Sequence[Footprint], manifest: Manifest, by_ground: bool = True
) -> dict[int, Seen]:
    """Find seen ground among a run's held-out labels.

    The splits that ingest made are apart, but a user's own may not be, nor another model's labels.
    """
    areas = [
        a for split in _SCORED if split not in manifest.held_out for a in manifest.scorable(split)
    ]
    given = {area.tile for area in areas if area.features is None}  # features share no pixel
    inherited = [footprint for footprint in footprints if footprint.is_inherited]
    seen = find_seen(inherited, manifest.tiles, by_ground)
    anywhere = find_seen(footprints, manifest.tiles, by_ground) if given else {}
    return seen | {tile: found for tile, found in anywhere.items() if tile in given}


def trained_on(manifest: Manifest, areas: Iterable[Area], seen: Mapping[int, Seen]) -> list[Area]:
    """Select the areas with a label on ground that was trained on."""
    found = []
    for area in areas:
        if (covers := seen.get(area.tile, {}).get("train")) is not None:
            inner = manifest.labelled_boxes(area) + np.array([1, 1, -1, -1]) / 4
            found += [area] * bool(
                shapely.STRtree(shapely.box(*covers.T)).query(shapely.box(*inner.T)).size
            )
    return found


def is_inside(boxes: Cells, covers: Cells) -> bool:
    """Tell whether each of `boxes` lies within one of `covers`."""
    return all(
        ((covers[:, :2] <= box[:2]) & (covers[:, 2:] >= box[2:])).all(1).any() for box in boxes
    )
