from collections import Counter

import numpy as np
import pytest
from affine import Affine

import geosemi
from datasets_ingest.ingest.subsample import subsample_scenes
from datasets_ingest.stores.patches import PatchStore
from geosemi.feed.patch_cache import PatchView
from patch_support import store_of, write_patches
from support import ingest_here, ingest_inventory, read_tile, write_scene


@pytest.fixture
def store(tmp_path):
    places = ["labeled/north"] * 4 + ["unlabeled/south"] * 2 + ["val/east", "test/west"]
    for seed, folder in enumerate(places):
        write_scene(tmp_path / "d" / folder, f"t{seed}", seed, "un" not in folder, shape=(100, 130))
    return ingest_here(tmp_path / "d")


def test_every_tile_gives_exact_sub_tiles_and_the_regions_keep_their_shares(store, tmp_path):
    small = ingest_inventory(subsample_scenes(store, 32, 24, seed=0), tmp_path / "small")
    manifest, parents = small.manifest, [tile.name for tile in store.manifest.tiles]
    assert Counter((a.region, a.split) for a in manifest.areas) == {
        ("north", "labeled"): 12,
        ("south", "unlabeled"): 6,
        ("east", "val"): 3,
        ("west", "test"): 3,
    }
    assert {tile.name.partition("_")[0] for tile in manifest.tiles} == set(parents)
    assert manifest.legend == store.manifest.legend
    for index, tile in enumerate(manifest.tiles):
        name, top, left = tile.name.split("_")
        parent, top, left = parents.index(name), int(top), int(left)
        for ours, whole in zip(read_tile(small, index), read_tile(store, parent), strict=True):
            assert np.array_equal(ours, whole[..., top : top + 32, left : left + 32])
        placing = Affine(*store.manifest.tiles[parent].transform) @ Affine.translation(left, top)
        assert tile.transform == placing[:6]
    assert subsample_scenes(store, 32, 24, seed=1).stamp != manifest.source_stamp


def test_sub_tiles_of_one_scene_stay_in_their_strips(tmp_path):
    write_scene(tmp_path / "d", "a", shape=(64, 640))
    store = ingest_here(tmp_path / "d")
    for scene in subsample_scenes(store, 32, 30, seed=0).scenes:
        (strip,) = store.manifest.split(scene.split)
        assert scene.window.clip(strip.box) == scene.window


def test_patches_keep_their_pixels_and_the_shares_of_their_classes(tmp_path):
    write_patches(tmp_path / "d", 10), write_patches(tmp_path / "d", 10, ["dark"], first=10)
    whole = store_of(tmp_path / "d")
    small = PatchStore.open(geosemi.subsample(whole.uri, tmp_path / "small", count=12))
    assert np.bincount(small.labels).tolist() == [6, 3, 3]
    kept = np.flatnonzero(np.isin(whole.checksums, small.checksums))
    assert small.names(np.arange(12)) == whole.names(kept)
    pixels = [
        PatchView(s, [0, 1, 2], 16).read(i) for s, i in ((small, np.arange(12)), (whole, kept))
    ]
    assert np.array_equal(*pixels)


def test_too_low_a_count_and_another_store_as_the_target_are_refused(store, tmp_path):
    with pytest.raises(geosemi.GeosemiError, match="has 8 tiles or strips"):
        geosemi.subsample(store.uri, tmp_path / "small", count=7)
    with pytest.raises(geosemi.GeosemiError, match="is a store of other data"):
        geosemi.subsample(store.uri, store.uri)
