"""Sparse labels are held out by feature and class, found by the sampler, and cross-validated."""

import numpy as np
import pytest
import shapely
from affine import Affine
from sklearn.metrics import jaccard_score

import geosemi
from datasets_ingest.ingest.splits import cross_validation
from datasets_ingest.rasters.gdal import gdal_env
from datasets_ingest.stores.scenes import WindowReader
from geosemi.feed.reader import SampleReader
from geosemi.feed.sampler import FeedConfig, Sampler
from support import (
    SHORT,
    ingest_here,
    make_scene,
    place,
    read_classes,
    read_raster,
    write_features,
    write_raster,
    write_scene,
)

# Each class keeps to its own columns, so that no strips could share the classes out.
COUNTS = {1: 9, 2: 3, 3: 2, 4: 1}
SQUARES = [
    (value, shapely.box(left := 70 * value - 60, top := 5 + 30 * i, left + 6 + i, top + 8))
    for value, count in COUNTS.items()
    for i in range(count)
]


@pytest.fixture
def data(tmp_path):
    write_scene(tmp_path / "d", "a", masked=False, shape=(280, 300))
    values, shapes = zip(*SQUARES, strict=True)
    write_features(tmp_path / "d/masks/samples.gpkg", shapes, label=values)
    return tmp_path / "d"


def targets(store, split, tile=0):
    """The class indices that the split's readers see, or -1."""
    found = np.full(read_classes(store, tile).shape, -1)
    for area in store.manifest.split(split):
        if area.tile == tile:
            with gdal_env(sidecars=False):
                target = WindowReader(store.manifest.legend).labels(store.files(area), area.box)
            found[area.box.within(store.manifest.tiles[tile].box)] = np.where(
                target < 250, target.astype(int), -1
            )
    return found


def pixels_of(square):
    left, top, right, bottom = map(int, square.bounds)
    return np.s_[top:bottom, left:right]


@pytest.mark.parametrize("as_raster", [False, True])
def test_features_stay_whole_and_each_class_is_in_every_split_that_it_can_be(data, as_raster):
    store = ingest_here(data, outside_polygons="unlabelled")
    if as_raster:
        write_raster(data / "masks/a.tif", read_classes(store).astype("uint8"), nodata=255)
        (data / "masks/samples.gpkg").unlink()
        store = ingest_here(data, data.with_name("of-raster"))
    seen = {split: targets(store, split) for split in ("labeled", "val", "test")}
    splits = {value: set() for value in COUNTS}
    for value, square in SQUARES:
        (split,) = (name for name, found in seen.items() if (found[pixels_of(square)] >= 0).any())
        assert (seen[split][pixels_of(square)] == value - 1).all()
        splits[value].add(split)
    assert splits == {1: set(seen), 2: set(seen), 3: {"labeled", "test"}, 4: {"labeled"}}


def test_the_split_does_not_depend_on_where_the_files_are(data):
    first = ingest_here(data, outside_polygons="unlabelled").manifest.fingerprint()
    moved = data.rename(data.with_name("elsewhere"))
    assert ingest_here(moved, outside_polygons="unlabelled").manifest.fingerprint() == first


def test_a_feature_on_two_overlapping_images_is_in_one_split(data):
    shifted = place() @ Affine.translation(0, 20)
    write_raster(data / "images/b.tif", make_scene(1, shape=(280, 300))[0], shifted)
    store = ingest_here(data, outside_polygons="unlabelled")
    for split in ("labeled", "val", "test"):
        assert np.array_equal(targets(store, split, 0)[20:], targets(store, split, 1)[:-20])


def test_windows_find_the_training_labels_and_never_show_held_out_ones(data):
    store = ingest_here(data, outside_polygons="unlabelled")
    samples = Sampler(store.manifest, FeedConfig(window=64, batch_size=200), False).draw(0)
    trained, shown = targets(store, "labeled"), np.full((280, 300), -1)
    for sample, target in zip(samples, SampleReader(store, 64).read(samples).target, strict=True):
        assert (target < 4).any()
        shown[sample.box.within(sample.area.box)][target < 4] = target[target < 4]
    assert np.array_equal(shown, trained)


def test_unlabelled_windows_come_from_sparsely_labelled_scenes_too(data):
    write_scene(data, "b", 1, masked=False, shape=(280, 100))
    manifest = ingest_here(data, outside_polygons="unlabelled").manifest
    samples = Sampler(manifest, FeedConfig(window=32, batch_size=400), True).draw(0)[400:]
    assert np.mean([sample.area.tile == 0 for sample in samples]) == pytest.approx(0.75, abs=0.07)


def test_folds_score_each_feature_once_and_never_train_on_it(data):
    store = ingest_here(data, outside_polygons="unlabelled")
    whole, folds = cross_validation(store, 3)
    everything = read_classes(store) >= 0
    assert np.array_equal(targets(whole, "labeled") >= 0, everything)
    for fold in folds:
        assert np.array_equal(
            (targets(fold, "val") >= 0) ^ (targets(fold, "labeled") >= 0), everything
        )
    scored = sum(targets(fold, "val") >= 0 for fold in folds)
    assert np.array_equal(
        scored, everything & (read_classes(store) != 4)
    )  # the only one of its class


def test_scores_rest_on_the_held_out_features_and_name_the_classes_that_they_lack(data, messages):
    result = geosemi.train("segment", data=data, outside_polygons="unlabelled", **SHORT)
    truth = targets(ingest_here(data, outside_polygons="unlabelled"), "test")
    predicted = read_raster(f"{result.out}/predictions/a.tif")[0][truth >= 0] - 1
    expected = jaccard_score(truth[truth >= 0], predicted, labels=[0, 1, 2], average="macro")
    val, test = result.metrics["val"], result.metrics["test"]
    assert (test["pixels"], test["miou"]) == (len(predicted), pytest.approx(expected))
    assert (val["not_covered"], test["not_covered"]) == (["class 3", "class 4"], ["class 4"])
    assert "--folds 5" in messages.text


def test_cross_validation_pools_its_folds_and_fits_on_all_labels(data):
    result = geosemi.train("segment", data=data, outside_polygons="unlabelled", folds=2, **SHORT)
    assert len(result.metrics["fold_miou"]) == 2
    assert result.metrics["val"]["pixels"] == sum(s.area for value, s in SQUARES if value != 4)
    assert result.metrics["test"] is None
    card = geosemi.load_model(result.out).card
    assert {footprint.use for footprint in card.footprints} == {"train"}
    assert read_raster(f"{result.out}/predictions/a.tif").shape == (1, 280, 300)
