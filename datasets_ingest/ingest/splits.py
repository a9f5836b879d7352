"""Holds validation and test data out of the labelled tiles, or divides them into folds."""

from collections.abc import Iterable, Mapping, Sequence
from hashlib import sha256

import numpy as np

from datasets_ingest.errors import GeosemiError, counted
from datasets_ingest.ingest.feature_split import FeatureGroups, Numbers
from datasets_ingest.ingest.site_split import (
    SITES_FOR_WHOLE_TILES,
    TilePart,
    class_pixels,
    find_sites,
    split_sites,
)
from datasets_ingest.rasters.gdal import BLOCK, gdal_env
from datasets_ingest.schema.balance import Shares, extend
from datasets_ingest.schema.geometry import Box, pack
from datasets_ingest.schema.manifest import Area, Manifest, Split, Tile
from datasets_ingest.stores.scenes import Store, WindowReader

HELD_OUT_SHARE = 0.15


def with_feature_splits(manifest: Manifest, splits: Mapping[int, Split], rule: int) -> Manifest:
    """Hold out the features that the user has, by their keys, as a folder val/ or test/ would."""
    if not (splits and (pool := _pool(manifest))):
        return manifest
    if not manifest.features:
        if {"val", "test"} & {area.split for area in manifest.areas}:  # the images are split too
            return manifest
        raise GeosemiError(
            f"The features of {manifest.source} have a split of their own, which masks and a "
            "background cannot follow. Put the images in train/, val/ and test/, or give the "
            "features alone, with --outside-polygons unlabelled."
        )
    names: list[Split] = ["labeled", "val", "test"]
    groups = FeatureGroups(manifest, list(pool), rule)
    parts = np.array([names.index(splits.get(key, "labeled")) for key in groups.keys.tolist()])
    if not parts.any():
        return manifest
    held_out = () if (parts == 1).any() else manifest.held_out[:1]
    areas = _feature_areas(manifest, pool, groups, parts, names)
    divided = _with_areas(Store("", manifest), pool, areas, rule).manifest
    return divided.model_copy(update={"held_out": held_out})


def hold_out(store: Store, rule: int, earlier: Iterable[Manifest | None] = ()) -> Store:
    """Divide the labels anew into `labeled` and the splits that the manifest says are held out.

    A label keeps the split that it has in the `earlier` manifests.
    """
    manifest, pool = store.manifest, _pool(store.manifest)
    names: list[Split] = ["labeled", *manifest.held_out]
    if not manifest.held_out:
        return _with_areas(store, {}, [], rule)
    shares = np.array([1 - HELD_OUT_SHARE * len(names[1:])] + [HELD_OUT_SHARE] * len(names[1:]))
    tiles = [manifest.tiles[tile] for tile in pool]
    alike = [m for m in earlier if m and m.split_rule > 2 and m.held_out == manifest.held_out]
    groups = FeatureGroups(manifest, list(pool), rule) if manifest.features and rule > 1 else None
    known = groups.earlier_parts(alike, names) if groups else np.empty(0, np.int64)
    is_settled = (known >= 0).any() or manifest.given_areas
    if not is_settled and (kept := _sites_as_before(tiles, alike, names, shares)):
        return _with_areas(store, pool, _site_areas(store, pool, kept, names), rule)
    parts = groups.hold_out(shares, known) if groups else None
    by_feature = (
        []
        if groups is None or parts is None
        else _feature_areas(manifest, pool, groups, parts, names)
    )
    if manifest.given_areas and not by_feature:
        return with_all_labels(store)
    if by_feature and (is_settled or len(find_sites(tiles, rule)) < SITES_FOR_WHOLE_TILES):
        return _with_areas(store, pool, by_feature, rule)
    by_site = _site_areas(store, pool, split_sites(tiles, manifest.legend, shares, rule), names)
    covers_more = _classes_by_split(by_feature) - _classes_by_split(by_site)
    return _with_areas(store, pool, by_feature if covers_more else by_site, rule)


def _sites_as_before(
    tiles: Sequence[Tile], earlier: Sequence[Manifest], names: Sequence[Split], shares: Shares
) -> list[TilePart]:
    """Extend an earlier split by whole tiles, if there is one that still fills every part."""
    known = {
        manifest.tiles[area.tile].checksum: names.index(area.split)
        for manifest in reversed(earlier)
        if all(a.features is None and a.box == manifest.tiles[a.tile].box for a in manifest.areas)
        for area in manifest.areas
        if area.split in names
    }
    before, sites = np.array([known.get(t.checksum, -1) for t in tiles]), np.zeros(len(tiles), int)
    if not (before >= 0).any():
        return []
    for number, site in enumerate(find_sites(tiles)):
        sites[site] = number
    parts = extend(sites, before, shares).tolist()
    is_full = len(set(parts)) == len(names)
    return [(i, tiles[i].box, part) for i, part in enumerate(parts) if is_full]


def cross_validation(store: Store, folds: int) -> tuple[Store, list[Store]]:
    """Return a view that trains on all labels, and one for each fold, in which that is `val`."""
    manifest, pool = store.manifest, _pool(store.manifest)
    if "val" not in manifest.held_out:
        raise GeosemiError(
            f"{manifest.source} has a validation split of its own. Leave --folds out, or move "
            "those images to the training ones."
        )
    rule, views = manifest.split_rule, []
    groups = FeatureGroups(manifest, list(pool), rule) if manifest.features else None
    assigned = groups.folds(folds) if groups else None
    tiles = [manifest.tiles[tile] for tile in pool]
    shares = np.full(folds, 1 / folds)
    strips = [] if groups else split_sites(tiles, manifest.legend, shares, max(rule, 2))
    names: list[Split] = ["labeled", "val"]
    for fold in range(folds):
        if groups and assigned is not None:
            areas = _feature_areas(
                manifest, pool, groups, (assigned == fold).astype(np.int64), names
            )
        else:
            areas = _site_areas(store, pool, [(i, b, int(p == fold)) for i, b, p in strips], names)
        views.append(view := _with_areas(store, pool, areas, rule))
        if not (view.manifest.scorable("val") and view.manifest.scorable("labeled")):
            raise GeosemiError(
                f"{manifest.source} has too few separate labels for {folds} folds. Label more, or "
                "lower --folds."
            )
    return with_all_labels(store), views


def with_all_labels(store: Store) -> Store:
    """Return a view that also trains on the labels that ingest has held out."""
    manifest, pool = store.manifest, _pool(store.manifest)
    parts = [(i, manifest.tiles[tile].box, 0) for i, tile in enumerate(pool)]
    areas = _site_areas(store, pool, parts, ["labeled"])
    if manifest.given_areas:
        groups = FeatureGroups(manifest, list(pool), manifest.split_rule)
        areas = _feature_areas(manifest, pool, groups, np.zeros_like(groups.tile), ["labeled"])
    return _with_areas(store, pool, areas, manifest.split_rule)


def with_val_tiles(store: Store, count: int) -> Store:
    """Return a view that validates on `count` tiles and their sites, and trains on the rest."""
    manifest, pool = store.manifest, _pool(store.manifest)
    if "val" not in manifest.held_out or manifest.given_areas:
        raise GeosemiError(f"{manifest.source} has a split of its own. Leave --val-tiles out.")
    labelled = _shuffled(manifest, [t for t in pool if manifest.tiles[t].labels], seed=0)
    sites, chosen = [[i] for i in range(len(labelled))], set[int]()
    if manifest.split_rule > 2:
        sites = sorted(find_sites([manifest.tiles[tile] for tile in labelled]))
    for site in sites:
        chosen |= {labelled[i] for i in site if len(chosen) < count}
    if len(chosen) == len(labelled):
        raise GeosemiError(
            f"{manifest.source} has {counted(len(labelled), 'labelled tile')} in "
            f"{counted(len(sites), 'place')}, so --val-tiles {count} leaves none to train on. "
            "Lower it."
        )
    parts = [(i, manifest.tiles[t].box, int(t in chosen)) for i, t in enumerate(pool)]
    areas = _site_areas(store, pool, parts, ["labeled", "val"])
    return _with_areas(store, pool, areas, manifest.split_rule)


def with_labelled_tiles(store: Store, count: int, seed: int) -> Store:
    """Return a view with the labels of `count` training tiles. Fewer are a subset of more."""
    manifest = store.manifest
    labelled = _shuffled(manifest, {area.tile for area in manifest.scorable("labeled")}, seed)
    if count > len(labelled):
        raise GeosemiError(
            f"{manifest.source} has {counted(len(labelled), 'labelled tile')} to train on, but "
            f"--labelled-tiles is {count}. Lower it."
        )
    hidden, no_labels = set(labelled[count:]), {"class_pixels": (0,) * len(manifest.legend.classes)}
    areas = tuple(
        area.model_copy(update=no_labels)
        if area.split == "labeled" and area.tile in hidden
        else area
        for area in manifest.areas
    )
    return Store(store.uri, manifest.model_copy(update={"areas": areas}), store.bands)


def _shuffled(manifest: Manifest, tiles: Iterable[int], seed: int) -> list[int]:
    """Order tiles at random by their pixels, so that names and places play no part."""
    return sorted(
        tiles, key=lambda t: sha256(f"{seed} {manifest.tiles[t].checksum}".encode()).digest()
    )


def _pool(manifest: Manifest) -> dict[int, str]:
    """Return the region of each tile whose labels are ours to divide."""
    divided = ("labeled", *manifest.held_out)
    return {area.tile: area.region for area in manifest.areas if area.split in divided}


def _with_areas(store: Store, pool: Mapping[int, str], areas: list[Area], rule: int) -> Store:
    kept = [area for area in store.manifest.areas if area.tile not in pool]
    kept += [area for area in store.manifest.given_areas if area.tile in pool]
    changes = {
        "areas": tuple(sorted([*kept, *areas], key=lambda a: (a.tile, a.box, a.split))),
        "split_rule": rule,
        "features": store.manifest.features if rule > 1 else {},
    }
    return Store(store.uri, store.manifest.model_copy(update=changes), store.bands)


def _classes_by_split(areas: Sequence[Area]) -> set[tuple[Split, int]]:
    return {(a.split, index) for a in areas for index, n in enumerate(a.class_pixels) if n}


def _feature_areas(
    manifest: Manifest,
    pool: Mapping[int, str],
    groups: FeatureGroups,
    parts: Numbers,
    names: Sequence[Split],
) -> list[Area]:
    areas = []
    for tile, region in pool.items():
        for part, split in enumerate(names):
            chosen = (groups.tile == tile) & (parts == part)
            counts = np.bincount(
                groups.classes[chosen], groups.pixels[chosen], len(manifest.legend.classes)
            )
            # The training area stays without labels too: its imagery is used as unlabelled.
            if chosen.any() or not part:
                areas.append(
                    Area(
                        tile=tile,
                        box=manifest.tiles[tile].box,
                        split=split,
                        region=region,
                        class_pixels=tuple(counts.astype(int).tolist()),
                        features=pack(groups.number[chosen]),
                    )
                )
    return areas


def _site_areas(
    store: Store, pool: Mapping[int, str], parts: Sequence[TilePart], names: Sequence[Split]
) -> list[Area]:
    tiles = list(pool)
    return [
        Area(
            tile=tiles[i],
            box=box,
            split=names[part],
            region=pool[tiles[i]],
            class_pixels=_count_classes(store, tiles[i], box),
        )
        for i, box, part in parts
    ]


def _count_classes(store: Store, tile: int, box: Box) -> tuple[int, ...]:
    legend, files = store.manifest.legend, store.files(tile)
    if box == store.manifest.tiles[tile].box or not files.mask:
        return class_pixels(store.manifest.tiles[tile], legend)
    reader, counts = WindowReader(legend), np.zeros(256, np.int64)
    with gdal_env(sidecars=False):
        for chunk in box.cut(BLOCK, 32 * BLOCK):
            counts += np.bincount(reader.labels(files, chunk).ravel(), minlength=256)
    return tuple(counts[: len(legend.classes)].tolist())
