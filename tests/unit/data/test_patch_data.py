"""Files -> shards -> splits -> batches."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from datasets_ingest.errors import GeosemiError
from datasets_ingest.ingest.patches import plan_patches
from datasets_ingest.ingest.shard_writer import write_shard
from datasets_ingest.layouts import class_folders, scan, so2sat
from datasets_ingest.schema.legend import UNLABELLED
from datasets_ingest.stores import patches as patch_store
from geosemi.feed import patch_cache
from geosemi.feed.patch_cache import PatchView
from geosemi.feed.patches import PatchFeedConfig, PatchSource
from patch_support import CLASSES, make_patch, store_of, write_patches
from support import REAL_DATA, needs_real_data, read_raster, write_raster


def contents(store):
    everything, form = np.arange(len(store.labels)), store.manifest.form
    pixels = PatchView(store, list(range(len(form.bands))), form.side).read(everything)
    return dict(zip(store.names(everything), pixels, strict=True))


@pytest.mark.parametrize(("bands", "dtype"), [(3, "uint8"), (13, "uint16"), (1, "float32")])
def test_a_store_holds_every_pixel_and_label_exactly(tmp_path, bands, dtype):
    store = store_of(write_patches(tmp_path / "d", 5, bands=bands, dtype=dtype))
    stored = contents(store)
    assert len(stored) == 15
    for (name, pixels), label in zip(stored.items(), store.labels, strict=True):
        assert pixels.dtype == dtype
        assert np.array_equal(pixels, read_raster(tmp_path / "d" / name))
        assert name.startswith(store.manifest.legend.names[label])


def test_a_zip_in_wrapping_folders_equals_the_folder(tmp_path):
    plain = store_of(write_patches(tmp_path / "d", 5))
    shutil.copytree(tmp_path / "d", tmp_path / "z/UCMerced_LandUse/Images")
    zipped = store_of(shutil.make_archive(tmp_path / "z", "zip", tmp_path / "z"))
    assert zipped.manifest.fingerprint() == plain.manifest.fingerprint()


def test_stray_files_other_sizes_and_unlabelled_images_are_ordinary(tmp_path):
    root = write_patches(tmp_path / "d", 5)
    (root / "dark/Thumbs.db").write_bytes(b"x")
    (root / "dark/._0.tif").write_bytes(b"x")
    write_raster(root / "overview.tif", make_patch(0))
    write_raster(root / "dark/banner.tif", make_patch(0, shape=(16, 400)))
    write_raster(root / "dark/empty.tif", 0 * make_patch(0), nodata=0)
    write_raster(root / "grey/odd.PNG", make_patch(1, shape=(15, 18)), crs=None, driver="PNG")
    write_raster(root / "unlabeled/more/a.tif", make_patch(2, 99))
    store = store_of(root)
    skipped = {Path(item.source).name for item in store.manifest.skipped}
    assert skipped == {"overview.tif", "banner.tif", "empty.tif"}
    assert contents(store)["grey/odd.PNG"].mean() == pytest.approx(
        make_patch(1, shape=(15, 18)).mean(), abs=0.5
    )
    assert store.labels[store.given("unlabeled")].tolist() == [UNLABELLED]
    assert store.manifest.legend.names == list(CLASSES)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:300]), "cannot be read"),
        (lambda path: write_raster(path, make_patch(0, bands=4)[:2]), "has 2 bands of uint8"),
        (lambda path: write_raster(path, make_patch(0, dtype="uint16")), "has 3 bands of uint16"),
    ],
)
def test_a_bad_image_is_named(tmp_path, spoil, message):
    spoil(write_patches(tmp_path / "d", 5) / "grey/3.tif")
    with pytest.raises(GeosemiError, match=f"grey/3.tif {message}"):
        store_of(tmp_path / "d")
    assert not (tmp_path / "d-store/manifest.json").exists()


def test_a_class_list_gives_values_and_colours_and_must_have_every_folder(tmp_path):
    root = write_patches(tmp_path / "d", 3)
    (root / "classes.csv").write_text("value,name,colour\n30,Light,#FFFFFF\n10,dark,\n20,grey,\n")
    store = store_of(root)
    for name, label in zip(contents(store), store.labels, strict=True):
        assert store.manifest.legend.values[label] == 10 + 10 * CLASSES.index(name.split("/")[0])
    (root / "classes.csv").write_text("value,name\n1,dark\n2,grey\n")
    with pytest.raises(GeosemiError, match="class folder light, which the class list lacks"):
        store_of(root)


def test_a_new_file_changes_one_shard_and_a_damaged_shard_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(class_folders, "SHARD_BYTES", 10_000)
    root, folder = write_patches(tmp_path / "d", 15), tmp_path / "d-store"
    plan = plan_patches(scan(str(root)), str(folder))
    for job in plan.pending:
        write_shard(job)
    (folder / ".geosemi-store").touch()
    assert len(store_of(root).manifest.shards) == 4
    write_raster(root / "dark/new.tif", make_patch(0, 99))
    assert len(plan_patches(scan(str(root)), str(folder)).pending) == 1
    store = store_of(root)
    assert len(contents(store)) == 46
    assert len(list(folder.glob("shards/*.parquet"))) == 5

    shard = folder / store.manifest.shards[0].file
    content = bytearray(shard.read_bytes())
    content[len(content) // 3] ^= 1
    shard.write_bytes(content)
    with pytest.raises(GeosemiError, match=f"{shard.name} is missing or damaged"):
        contents(store)


def test_so2sat_is_read_in_slabs_and_keeps_its_splits(tmp_path, monkeypatch):
    (tmp_path / "d").mkdir()
    images = np.random.default_rng(0).random((3, 34, 32, 32, 10))
    for name, part in zip(("training", "validation", "testing"), images, strict=True):
        with h5py.File(tmp_path / f"d/{name}.h5", "w") as file:
            file.update(sen2=part, label=np.eye(17)[np.arange(34) % 17])
    monkeypatch.setattr(so2sat, "SHARD_BYTES", 1 << 20)
    plan = plan_patches(scan(str(tmp_path / "d")), str(tmp_path / "d-store"))
    assert len(plan.jobs) == 6
    for job in plan.jobs:
        write_shard(job)
    (tmp_path / "d-store/.geosemi-store").touch()
    store = store_of(tmp_path / "d")
    view, split_indices = PatchFeedConfig(bands="rgb").choose(store)
    for members, part in zip(
        (split_indices.labelled, split_indices.val, split_indices.test), images, strict=True
    ):
        assert store.labels[members].tolist() == [*range(17)] * 2
        assert np.array_equal(
            view.read(members), part.transpose(0, 3, 1, 2)[:, [2, 1, 0]].astype("f")
        )

    (tmp_path / "d/testing.h5").write_bytes((tmp_path / "d/testing.h5").read_bytes()[:9000])
    with pytest.raises(GeosemiError, match=r"testing\.h5 is truncated"):
        store_of(tmp_path / "d")


@needs_real_data
def test_eurosats_13_bands_are_chosen_by_name(tmp_path):
    store = store_of(REAL_DATA / "EuroSAT_MS_sample.zip", tmp_path / "s")
    assert (store.manifest.form.dtype, store.manifest.form.resolution) == ("uint16", 10)
    assert PatchFeedConfig(bands="rgb").choose(store)[0].bands == [3, 2, 1]
    assert PatchFeedConfig(bands="b8a, B8,2").choose(store)[0].bands == [12, 7, 1]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(patch_store, "_GROUP_BYTES", 5 * 768)
        return store_of(write_patches(tmp_path_factory.mktemp("splits") / "d", 50))


def test_splits_are_stratified_apart_and_follow_their_own_seed(store):
    def split_patches(**flags):
        return PatchFeedConfig(**flags).choose(store)[1]

    few, more, other = (
        split_patches(labels_per_class=n, seed=s) for n, s in ((2, 0), (9, 0), (2, 1))
    )
    assert [np.bincount(store.labels[part]).tolist() for part in few] == [
        [n] * 3 for n in (2, 36, 4, 10)
    ]
    assert sorted(np.concatenate(few[1:])) == list(range(150))
    assert set(few.labelled) < set(more.labelled) < set(few.training)
    assert set(few.labelled) != set(other.labelled)
    assert set(few.test) == set(other.test) != set(split_patches(split_seed=1).test)
    assert len(split_patches(labelled_share=0.25).labelled) == 27


def test_a_copy_of_a_held_out_image_is_not_trained_on(tmp_path):
    write_patches(tmp_path / "d/train", 9)
    write_patches(tmp_path / "d/test", 2)
    write_patches(tmp_path / "d/val", 1, first=50)
    store = store_of(tmp_path / "d")
    assert [len(part) for part in PatchFeedConfig().choose(store)[1]] == [21, 21, 3, 6]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"labels_per_class": 37}, "The class dark of .* has 36 images to train on"),
        ({"bands": "red,nir"}, "has no band 'nir'. Give --bands some of red, green, blue"),
    ],
)
def test_what_the_store_lacks_is_named(store, flags, message):
    with pytest.raises(GeosemiError, match=message):
        PatchFeedConfig(**flags).choose(store)


def open_feed(store, **flags):
    config = PatchFeedConfig(labels_per_class=1, batch_size=6, **flags)
    view, split_indices = config.choose(store)
    return PatchSource(view, split_indices, config, unlabelled=2).open(), view, split_indices


def test_batches_depend_on_seed_step_and_slot_alone(store):
    whole = open_feed(store)[0](range(12), 0, 1)
    halves = [open_feed(store)[0]([11], rank, 2) for rank in range(2)]
    for together, *parts in zip(whole, *halves, strict=True):
        joined = np.concatenate([p.reshape(3, 3, -1) for p in parts], axis=1)
        assert np.array_equal(joined.ravel(), together[-18:].ravel())
    assert not np.array_equal(open_feed(store, seed=1)[0](range(12), 0, 1).pixels, whole.pixels)


def test_a_pass_shows_each_patch_once_and_reads_little_more_than_the_store(store, monkeypatch):
    monkeypatch.setattr(patch_cache, "CACHE_BYTES", 40 * 768)  # of 108 training patches
    read, view, split_indices = open_feed(store)
    expected, fetched = view.read(split_indices.training), []
    read_group = patch_store.PatchStore.read_group
    monkeypatch.setattr(
        patch_store.PatchStore,
        "read_group",
        lambda *arguments: fetched.append(len(arguments[1])) or read_group(*arguments),
    )
    steps = [read([step], 0, 1) for step in range(9)]
    shown = [patch.tobytes() for step in steps for patch in step.pixels[6:]]
    assert sorted(shown) == sorted(patch.tobytes() for patch in expected)
    assert sum(fetched) < 1.3 * len(expected)
    for step in steps:
        assert (step.target[6:] == UNLABELLED).all()
        assert np.array_equal(step.target[:6].ravel(), (step.pixels[:6, 0, 0, 0] - 30) // 70)
