"""Unlabelled patches from other data sets."""

import numpy as np
import pytest

from datasets_ingest.schema.legend import UNLABELLED
from geosemi import GeosemiError
from patch_support import PatchTraining, make_patch, store_of, write_patches
from support import write_raster


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    root = tmp_path_factory.mktemp("borrower") / "d"
    return store_of(write_patches(root, classes=("harbor", "storagetanks", "beach")))


def borrowed_names(store, extra_store, **flags):
    ((view, members),) = PatchTraining(
        "fixmatch", store, extra_unlabelled=extra_store, **flags
    ).task.data.extra
    return set(view.store.names(members))


def test_classes_match_across_the_benchmarks_spellings_and_held_out_folders_stay(store, tmp_path):
    classes = ("Port", "storage_tank", "Desert")
    for first, split in ((100, "labeled"), (200, "val"), (300, "test")):
        write_patches(tmp_path / "l" / split, 2, classes, first)
    write_raster(tmp_path / "l/unlabeled/x.tif", make_patch(0, 400), crs=None)
    named = {f"{name}/{seed}.tif" for name in classes for seed in (100, 101)}
    assert borrowed_names(store, tmp_path / "l") == {n for n in named if "Desert" not in n}
    everything = borrowed_names(store, tmp_path / "l", extra_classes="all")
    assert everything == named | {"unlabeled/x.tif"}


@pytest.mark.parametrize("copy", ["renamed", "resized"])
def test_a_copy_of_a_validation_or_test_patch_is_never_borrowed(store, tmp_path, copy):
    task = PatchTraining("fixmatch", store).task
    everything = np.arange(len(store.labels))
    names = store.names(everything)
    for name, pixels in zip(names, task.data.view.read(everything), strict=True):
        if copy == "renamed":
            write_raster(tmp_path / "l" / name.replace("/", "/x"), pixels, crs=None)
        else:
            write_raster(tmp_path / "l" / name, pixels.repeat(2, 1).repeat(2, 2), crs=None)
    found = {name.replace("/x", "/") for name in borrowed_names(store, tmp_path / "l")}
    assert found
    assert found <= set(store.names(task.data.split_indices.training))


def test_a_pass_shows_every_patch_once_for_any_number_of_workers(store, tmp_path):
    write_patches(tmp_path / "a", 5, first=100, shape=(32, 32))
    write_patches(tmp_path / "b", 10, first=200)
    flags = {"extra_unlabelled": [tmp_path / "a", tmp_path / "b"], "extra_classes": "all"}
    task = PatchTraining("jem", store, batch_size=3, **flags).task
    shares = [(task.data.view, task.data.split_indices.training), *task.data.extra]
    expected = sorted(patch.tobytes() for view, members in shares for patch in view.read(members))
    assert len(expected) == 36 + 9 + 18
    read = task.data.samples(1).open()
    for first in (0, 21):
        steps = [read([step], 0, 1) for step in range(first, first + 21)]
        assert sorted(patch.tobytes() for step in steps for patch in step.pixels[3:]) == expected
        assert all((step.target[3:] == UNLABELLED).all() for step in steps)
    alone = [task.data.samples(1).open()([41], rank, 3).pixels[1] for rank in range(3)]
    assert np.array_equal(alone, steps[-1].pixels[3:])


@pytest.mark.parametrize(
    ("method", "patch", "message"),
    [
        ("jem", {"dtype": "uint16"}, "is uint16, but --data is uint8"),
        ("jem", {"bands": 1}, "has the bands .*, but this run takes red, green, blue"),
        ("jem", {}, "No class of .* matches .* --extra-classes all"),
        ("supervised", {}, "has no effect: no unlabelled patch is used"),
    ],
)
def test_what_cannot_be_borrowed_is_refused(store, tmp_path, method, patch, message):
    with pytest.raises(GeosemiError, match=message):
        PatchTraining(method, store, extra_unlabelled=write_patches(tmp_path / "l", 3, **patch))
