"""Subsamples a store as tinyMiniFrance does: a part of every tile, stratified by region."""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from datasets_ingest.batching import batched
from datasets_ingest.errors import GeosemiError
from datasets_ingest.layouts.base import Inventory, Scene
from datasets_ingest.layouts.patch_inventory import SHARD_BYTES, Patch, PatchInventory
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.legend import UNLABELLED
from datasets_ingest.schema.manifest import SPLITS, Area, Manifest
from datasets_ingest.schema.sensors import Reading
from datasets_ingest.storage import uris
from datasets_ingest.stores.patch_splits import hash64
from datasets_ingest.stores.patches import Indices, PatchSpec, PatchStore
from datasets_ingest.stores.scenes import Store


def apportion(
    total: int, weights: Sequence[float], least: Sequence[int], most: Sequence[int]
) -> list[int]:
    """Allocate counts in proportion to `weights` and within bounds, by Sainte-Laguë's rule."""
    claims = [w / (np.arange(a, b) + 0.5) for w, a, b in zip(weights, least, most, strict=True)]
    owners = np.repeat(np.arange(len(claims)), list(map(len, claims)))
    granted = np.argsort(-np.concatenate(claims), kind="stable")[: max(0, total - sum(least))]
    return list((np.bincount(owners[granted], minlength=len(claims)) + least).tolist())


def grid_boxes(manifest: Manifest, area: Area, size: int) -> list[Box]:
    """List the squares of an area that do not overlap, and hold a valid pixel.

    Smaller if the area is.
    """
    box, cells = area.box, manifest.tiles[area.tile].valid_cells(area.box)
    height, width = min(size, box.height), min(size, box.width)
    shape = np.array([box.height // height, box.width // width])
    starts = (cells[:, :2] - box[:2]) // (height, width)
    ends = np.minimum((cells[:, 2:] - 1 - box[:2]) // (height, width) + 1, shape)
    covered = np.zeros(shape, bool)
    for top, left, bottom, right in np.unique(np.hstack([starts, ends]), axis=0):
        covered[top:bottom, left:right] = True
    corners = (np.argwhere(covered) * (height, width) + box[:2]).tolist()
    if not corners and len(cells):  # all of it lies in the margin that the squares leave
        return [box.square_around(int(cells[0, 0]), int(cells[0, 1]), size)]
    return [Box(top, left, top + height, left + width) for top, left in corners]


def choose_boxes(
    manifest: Manifest, sizes: Sequence[int], count: int, seed: int
) -> list[tuple[Area, Box]]:
    """Choose `count` boxes if there are so many, and at least one in each area.

    `sizes` has the side of each tile's boxes.
    """
    areas = manifest.areas
    boxes = [grid_boxes(manifest, area, sizes[area.tile]) for area in areas]
    groups: dict[Hashable, list[int]] = {}
    for index, area in enumerate(areas):
        if boxes[index]:
            groups.setdefault((area.region, area.split), []).append(index)
    room = [[len(boxes[i]) for i in members] for members in groups.values()]
    totals = [sum(of_group) for of_group in room]
    quotas = apportion(count, totals, list(map(len, room)), totals)
    chosen = []
    for members, spaces, quota in zip(groups.values(), room, quotas, strict=True):
        counts = apportion(quota, spaces, [1] * len(members), spaces)
        for index, number in zip(members, counts, strict=True):
            order = np.argsort(hash64(np.arange(len(boxes[index])), seed, index))
            shuffled = _labelled_first(manifest, areas[index], [boxes[index][i] for i in order])
            chosen += [(areas[index], box) for box in sorted(shuffled[:number])]
    return chosen


def _labelled_first(manifest: Manifest, area: Area, boxes: list[Box]) -> list[Box]:
    """Move a box with labels to the front, so that a sparsely labelled tile keeps some."""
    cells = manifest.labelled_boxes(area)
    middles = manifest.anchors(area) if manifest.features else (cells[:, :2] + cells[:, 2:]) // 2
    for index, box in enumerate(boxes if len(cells) else ()):
        if ((middles >= box[:2]) & (middles < box[2:])).all(axis=1).any():
            return [box, *boxes[:index], *boxes[index + 1 :]]
    return boxes


def subsample_scenes(store: Store, size: int, count: int | None, seed: int) -> Inventory:
    manifest, scenes = store.manifest, []
    if count and count < len(manifest.areas):
        raise GeosemiError(
            f"{store.uri} has {len(manifest.areas):,} tiles or strips, and each gives at least one "
            "sub-tile. Raise --count."
        )
    for area, box in choose_boxes(manifest, [size] * len(manifest.tiles), count or 0, seed):
        tile, files = manifest.tiles[area.tile], store.files(area)
        image = uris.Entry(files.image, str(tile.checksum))
        mask = (
            uris.Entry(files.mask, str(tile.labels.checksum))
            if files.mask and tile.labels
            else None
        )
        name = f"{tile.name}_{box.top}_{box.left}" + (f"_{area.split}" if area.features else "")
        scenes.append(Scene(image, mask, area.split, area.region, box, name, files.features))
    return Inventory(
        store.uri,
        "subsample",
        scenes,
        [],
        manifest.legend,
        "native",
        manifest.known_by,
        reading=Reading(manifest.applies_scaling, masks_border=False),
    )


class _StoredShardSource(NamedTuple):
    store: str
    fingerprint: str
    indices: tuple[int, ...]

    def read(self, form: PatchSpec) -> Iterator[Patch]:
        store, indices = PatchStore.open(self.store), np.array(self.indices)
        classes, bands = store.manifest.legend.names, list(range(len(form.bands)))
        parts = np.split(indices, np.flatnonzero(np.diff(store.group_of(indices))) + 1)
        pixels = (patch for part in parts for patch in store.read_group(part, bands))
        for index, name, patch in zip(indices, store.names(indices), pixels, strict=True):
            label = None if store.labels[index] == UNLABELLED else classes[store.labels[index]]
            yield Patch(name, label, SPLITS[store.splits[index]], patch)


def choose_patches(store: PatchStore, count: int, seed: int) -> Indices:
    """Choose sorted indices, stratified by split and class, with at least one of each."""
    kinds = store.splits.astype(int) << 8 | store.labels
    order = np.lexsort((hash64(store.checksums, seed), kinds))
    groups = np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1)
    sizes = list(map(len, groups))
    counts = apportion(count, sizes, [1] * len(groups), sizes)
    return np.sort(np.concatenate([g[:n] for g, n in zip(groups, counts, strict=True)]))


def subsample_patches(store: PatchStore, count: int, seed: int) -> PatchInventory:
    manifest, chosen = store.manifest, choose_patches(store, count, seed).tolist()
    size, stamp = max(1, SHARD_BYTES // manifest.form.bytes), manifest.fingerprint()
    shard_sources = [
        _StoredShardSource(store.uri, stamp, tuple(indices)) for indices in batched(chosen, size)
    ]
    return PatchInventory(store.uri, "subsample", manifest.form, manifest.legend, shard_sources, ())
