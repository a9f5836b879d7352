"""Patches that are cut from scenes: around labelled features, and on a grid where unlabelled."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import shapely

from datasets_ingest.batching import batched
from datasets_ingest.errors import GeosemiError
from datasets_ingest.labels.rasterize import VectorMask
from datasets_ingest.labels.vectors import VectorLabels
from datasets_ingest.layouts.base import Inventory, Scene
from datasets_ingest.layouts.patch_inventory import SHARD_BYTES, Patch, PatchInventory
from datasets_ingest.rasters.gdal import gdal_env
from datasets_ingest.rasters.ground import Grid, overlapping
from datasets_ingest.rasters.imagery import open_image
from datasets_ingest.rasters.pixels import fill_gaps
from datasets_ingest.rasters.sources import ImageSource
from datasets_ingest.schema.balance import balance
from datasets_ingest.schema.bands import align_bands
from datasets_ingest.schema.file_names import stem
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.legend import NO_VALUE, infer_legend
from datasets_ingest.schema.manifest import SPLITS, Skipped, Split
from datasets_ingest.schema.sensors import Reading
from datasets_ingest.stores.patches import PatchSpec

DEFAULT_SIDE = 32
MOST_UNLABELLED = 200_000
_LEAST_VALID, _LEAST_VALID_WITHOUT_A_LABEL = 0.5, 0.9
_CHUNK_SIDE = 1024  # the patches in such a square are read at once
_RARE = 30  # features of a class
_ON_NODATA = "its feature lies on clouds or nodata"
_SHARES: dict[Split, float] = {"labeled": 0.7, "val": 0.1, "test": 0.2}
_BLOCKS_IN_PATCHES, _ENOUGH_BLOCKS = (16, 8, 4, 2), 12


class Cut(NamedTuple):
    row: int  # of its centre
    column: int
    label: str | None = None
    split: Split = "unlabeled"


def _patch_name(image: ImageSource, row: int, column: int) -> str:
    return f"{stem(image.uri)}@{row},{column}"


class SceneShardSource(NamedTuple):
    image: ImageSource
    reading: Reading
    cuts: tuple[Cut, ...]

    def read(self, form: PatchSpec) -> Iterator[Patch | Skipped]:
        bands = _check_scene(self.image, form, self.reading)[1]
        with open_image(self.image, form.resolution, bands=bands, reading=self.reading) as image:
            for _, group in groupby(self.cuts, _chunk_of):
                boxes = {
                    cut: image.box.square_around(cut.row, cut.column, form.side) for cut in group
                }
                edges = np.array(list(boxes.values()))
                chunk = Box(*edges[:, :2].min(axis=0).tolist(), *edges[:, 2:].max(axis=0).tolist())
                pixels, valid = image.read(chunk)
                for cut, box in boxes.items():
                    inside = box.within(chunk)
                    name = _patch_name(self.image, cut.row, cut.column)
                    is_centred = valid[cut.row - chunk.top, cut.column - chunk.left]
                    least = _LEAST_VALID if cut.label else _LEAST_VALID_WITHOUT_A_LABEL
                    if valid[inside].mean() >= least and (is_centred or not cut.label):
                        patch = fill_gaps(pixels[:, *inside], valid[inside]).copy()
                        yield Patch(
                            f"{cut.label or 'unlabeled'}/{name}", cut.label, cut.split, patch
                        )
                    elif cut.label:
                        yield Skipped(source=name, reason=_ON_NODATA)


def _chunk_of(cut: Cut) -> tuple[int, int]:
    return cut.row // _CHUNK_SIDE, cut.column // _CHUNK_SIDE


def _check_scene(source: ImageSource, form: PatchSpec, reading: Reading) -> tuple[Grid, list[int]]:
    """Return a scene's grid at the patches' resolution, and the positions of their bands."""
    with open_image(source, form.resolution, reading=reading) as image:
        bands = align_bands(image.band_names, form.bands, form.bands)
        if not bands or image.dtype.name != form.dtype:
            raise GeosemiError(
                f"{source.uri} has {', '.join(image.band_names)} in {image.dtype.name}, but the "
                f"patches have {', '.join(form.bands)} in {form.dtype}. Convert or remove it. "
                "--raw-values keeps the numbers that a product stores."
            )
        if min(image.box.height, image.box.width) < form.side:
            raise GeosemiError(
                f"{source.uri} is smaller than a patch of {form.side} px. Remove it."
            )
        return Grid.of(image.dataset), bands


def _in_shards(
    image: ImageSource, cuts: Sequence[Cut], form: PatchSpec, reading: Reading
) -> list[SceneShardSource]:
    size = max(1, SHARD_BYTES // form.bytes)
    return [
        SceneShardSource(image, reading, tuple(part))
        for part in batched(sorted(cuts, key=_chunk_of), size)
    ]


def cut_unlabelled(
    images: Sequence[ImageSource], form: PatchSpec, reading: Reading
) -> list[SceneShardSource]:
    """Cut scenes on a grid, which is thinned out to give at most MOST_UNLABELLED patches."""
    boxes = [_check_scene(image, form, reading)[0].box for image in images]
    step = max(form.side, int((sum(box.pixels for box in boxes) / MOST_UNLABELLED) ** 0.5) + 1)
    sources, half = [], form.side // 2
    for image, box in zip(images, boxes, strict=True):
        corners = Box(0, 0, box.height - form.side + 1, box.width - form.side + 1).cut(step, step)
        sources += _in_shards(
            image, [Cut(c.top + half, c.left + half) for c in corners], form, reading
        )
    return sources


class _Feature(NamedTuple):
    scene: Scene
    row: int
    column: int
    value: int
    key: int  # the same in every scene

    grid: Grid

    def box(self, side: int) -> Box:
        return self.grid.box.square_around(self.row, self.column, side)


def _features(scene: Scene, form: PatchSpec, reading: Reading) -> list[_Feature]:
    assert isinstance(scene.mask, VectorLabels)
    grid = _check_scene(scene.image, form, reading)[0]
    (mask := VectorMask(scene.mask, scene.image.uri, grid)).check()
    found: dict[int, _Feature] = {}
    with gdal_env():
        shapes = mask.index.shapes
    for geometry, value, key, _ in shapes:
        column, row = geometry.representative_point().coords[0]
        if value != NO_VALUE and 0 <= row < grid.box.height and 0 <= column < grid.box.width:
            found.setdefault(key, _Feature(scene, int(row), int(column), value, key, grid))
    return list(found.values())


def _without_rare_blanks(
    features: Sequence[_Feature], form: PatchSpec, reading: Reading
) -> tuple[list[_Feature], list[Skipped]]:
    """Read the patches of rare classes now: the one that is left to train on must not be cloud."""
    uses = Counter(feature.value for feature in features)
    kept, skipped = list[_Feature](), list[Skipped]()
    for image, group in groupby(features, lambda feature: feature.scene.image):
        own = list(group)
        rare = {Cut(f.row, f.column, "rare") for f in own if uses[f.value] < _RARE}
        source = SceneShardSource(image, reading, tuple(sorted(rare, key=_chunk_of)))
        blank = {item.source: item for item in source.read(form) if isinstance(item, Skipped)}
        kept += [f for f in own if _patch_name(image, f.row, f.column) not in blank]
        skipped += blank.values()
    return kept, skipped


def _hold_out(features: Sequence[_Feature], side: int) -> dict[int, Split]:
    """Hold out blocks of ground, the same for all classes, so that few patches cross a border."""
    distinct = list({feature.key: feature for feature in features}.values())
    places = np.array([(f.row, f.column) for f in distinct]).reshape(-1, 2)
    scenes = np.unique([f.scene.image.uri for f in distinct], return_inverse=True)[1]
    for size in (*(side * patches for patches in _BLOCKS_IN_PATCHES), 1):
        _, block = np.unique(np.column_stack([scenes, places // size]), axis=0, return_inverse=True)
        if block.max(initial=0) + 1 >= _ENOUGH_BLOCKS:
            break
    if block.max(initial=0) + 1 < len(_SHARES):
        return {}
    classes = np.unique([f.value for f in distinct], return_inverse=True)[1]
    counts = np.zeros((block.max() + 1, classes.max() + 1), np.int64)
    np.add.at(counts, (block.ravel(), classes), 1)
    parts = np.array(balance(counts, np.array(list(_SHARES.values()))))[block.ravel()]
    parts[~np.isin(classes, classes[parts == 0])] = 0  # every class is trained on
    return {f.key: list(_SHARES)[part] for f, part in zip(distinct, parts, strict=True)}


def _shared_pixels(features: Sequence[_Feature], splits: Sequence[Split], side: int) -> set[int]:
    """Choose the features to drop, so that no pixel is in the patches of two splits.

    The held-out patch stays, unless the other is its class's last one to train on.
    """
    members: dict[ImageSource, list[int]] = {}
    for number, feature in enumerate(features):
        members.setdefault(feature.scene.image, []).append(number)
    groups, boxes = [*map(np.array, members.values())], np.array([f.box(side) for f in features])
    grids, ranks = [features[g[0]].grid for g in groups], np.array([*map(SPLITS.index, splits)])
    yields_to: dict[int, list[int]] = {}
    for i, j in overlapping(grids, grids):
        ours, theirs = groups[i], groups[j][ranks[groups[j]] > 0]
        moved = grids[i].boxes_in(grids[j], boxes[ours]) + np.array([1, 1, -1, -1]) / 4
        a, b = shapely.STRtree(shapely.box(*boxes[theirs].T)).query(shapely.box(*moved.T))
        for own, other in zip(ours[a].tolist(), theirs[b].tolist(), strict=True):
            if ranks[own] < ranks[other]:
                yields_to.setdefault(own, []).append(other)
    dropped = set(yields_to)
    trained = {f.value for n, f in enumerate(features) if not ranks[n] and n not in dropped}
    for number in sorted(yields_to, key=lambda n: len(yields_to[n])):
        if not ranks[number] and features[number].value not in trained:
            trained.add(features[number].value)
            dropped = (dropped - {number}) | {*yields_to[number]}
    return dropped


def can_be_cut(inventory: Inventory) -> bool:
    return all(isinstance(scene.mask, VectorLabels | None) for scene in inventory.scenes)


def cut_patches(inventory: Inventory, side: int) -> PatchInventory:
    """Cut a patch around each feature, and unlabelled ones from the scenes without labels.

    If there are none of those, they come from the training scenes.
    """
    if not can_be_cut(inventory):
        raise GeosemiError(
            f"{inventory.source} has raster masks, and patches are cut around points or polygons. "
            "Give --labels some, or use the recipe segment."
        )
    scenes, reading = inventory.scenes, inventory.reading
    with open_image(scenes[0].image, reading=reading) as image:
        wanted = inventory.resolution if isinstance(inventory.resolution, float) else None
        form = PatchSpec(
            bands=image.band_names,
            dtype=image.dtype.name,
            side=side,
            resolution=wanted or image.resolution,
            radiometry=image.radiometry,
        )
    labelled = [scene for scene in scenes if scene.mask and scene.split != "unlabeled"]
    features = [feature for scene in labelled for feature in _features(scene, form, reading)]
    if labelled and not features:
        raise GeosemiError(
            f"No labelled feature lies on an image of {inventory.source}. Check that x and y are "
            "not swapped, and give --labels-crs if the CRS is another."
        )
    legend = inventory.legend or infer_legend(inventory.source, {f.value for f in features}, ())
    indices = legend.indices()
    features = [feature for feature in features if feature.value in indices]
    features, skipped = _without_rare_blanks(features, form, reading)
    skipped = [*inventory.skipped, *skipped]
    is_split = any(feature.scene.split != "labeled" for feature in features)
    given = {f.key: s for f in features if (s := inventory.feature_splits.get(f.key))}
    held_out = given or ({} if is_split else _hold_out(features, side))
    cuts: dict[ImageSource, list[Cut]] = {}
    splits = [held_out.get(feature.key, feature.scene.split) for feature in features]
    dropped = _shared_pixels(features, splits, side)
    for number, (scene, row, column, value, *_) in enumerate(features):
        if number in dropped:
            name = _patch_name(scene.image, row, column)
            skipped.append(Skipped(source=name, reason="its patch overlaps one of another split"))
        else:
            cut = Cut(row, column, legend.names[indices[value]], splits[number])
            cuts.setdefault(scene.image, []).append(cut)
    sources = [s for image in cuts for s in _in_shards(image, cuts[image], form, reading)]
    training = [s.image for s in scenes if s.split in ("labeled", "unlabeled")]
    unlabelled = [image for image in training if image not in cuts] or training
    sources += cut_unlabelled(unlabelled, form, reading)
    return PatchInventory(inventory.source, "scenes", form, legend, sources, skipped)
