"""Labels that bring their own split, names or overlaps."""

import numpy as np
import pytest
import shapely

import geosemi
from datasets_ingest.errors import GeosemiError, GeosemiWarning
from datasets_ingest.ingest.splits import cross_validation, with_all_labels
from datasets_ingest.stores.patches import PatchStore
from datasets_ingest.stores.scenes import open_store
from support import make_scene, place, write_features, write_raster

GRID = place()
PIXELS, TRUTH = make_scene()
PLACES = [(row, column) for row in range(8, 80, 16) for column in range(8, 96, 16)]
THIRDS = [PLACES[0::3], PLACES[1::3], PLACES[2::3]]


@pytest.fixture
def data(tmp_path):
    return write_raster(tmp_path / "data" / "scene.tif", PIXELS, GRID).parent


def points(path, places, **fields):
    shapes = [shapely.Point(column + 0.5, row + 0.5) for row, column in places]
    return write_features(path, shapes, **{"class": [int(TRUTH[at]) for at in places]}, **fields)


def ingest(data, **flags):
    return open_store(geosemi.ingest(data, data.parent / "store", engine="local", **flags))


def places(store, split):
    manifest = store.manifest
    boxes = [manifest.labelled_boxes(area) for area in manifest.scorable(split)]
    return sorted((top, left) for own in boxes for top, left, *_ in own.tolist())


def in_a_field(name, *texts):
    return lambda data: points(data / "points.gpkg", PLACES, **{name: [*texts] * 10})


def in_files(*names):
    return lambda data: [points(data / n, own) for n, own in zip(names, THIRDS, strict=True)]


@pytest.mark.parametrize(
    "write",
    [
        in_a_field("subset", "training", "validation", "testing"),
        in_a_field("Usage", "Calibration ", "VAL", "hold-out test"),
        in_files("training.shp", "validation.shp", "test.shp"),
        in_files("plots.gpkg", "ValidationPoints2021.geojson", "plots_test.gpkg"),
    ],
)
def test_features_keep_their_split(write, data):
    write(data)
    store = ingest(data)
    assert [places(store, split) for split in ("labeled", "val", "test")] == THIRDS


def test_folders_of_labels_keep_their_split(data):
    in_files("train/a.gpkg", "val/a.gpkg", "test/a.gpkg")(data.parent / "labels")
    store = ingest(data, labels=data.parent / "labels")
    assert [places(store, split) for split in ("labeled", "val", "test")] == THIRDS


@pytest.mark.parametrize(
    "write", [in_a_field("split", "train", "", "test"), in_a_field("is_train", 1, 1, 0)]
)
def test_a_given_test_is_never_trained_on(write, data):
    write(data)
    store, rest = ingest(data), sorted(THIRDS[0] + THIRDS[1])
    assert places(store, "val")
    for view in (store, with_all_labels(store), *cross_validation(store, 2)[1]):
        assert places(view, "test") == THIRDS[2]
        assert sorted(places(view, "labeled") + places(view, "val")) == rest


def test_the_scores_are_of_the_given_features(data):
    in_files("training.shp", "validation.shp", "test.shp")(data)
    result = geosemi.train("segment", data=data, method="forest", out=data.parent / "run")
    assert [np.sum(result.metrics[split]["confusion"]) for split in ("val", "test")] == [10, 10]
    assert not (data.parent / "run" / "scored-model").exists()


def test_patches_keep_the_split(data):
    in_a_field("subset", "training", "validation", "testing")(data)
    store = PatchStore.open(geosemi.ingest(data, data.parent / "store", cut_patches=8))
    centres = {name.rpartition("@")[2] for name in store.names(store.given("test"))}
    assert centres == {f"{row},{column}" for row, column in THIRDS[2]}


@pytest.mark.parametrize(
    ("name", "fields"), [("test.gpkg", {}), ("points.gpkg", {"valid": [1, 1, 0] * 10})]
)
def test_what_only_sounds_like_a_split_is_none(name, fields, data):
    points(data / name, PLACES, **fields)
    assert ingest(data).manifest.held_out == ("val", "test")


def test_a_region_is_no_split(data):
    in_files("Val d'Oise.gpkg", "Yvelines.gpkg", "Essonne.gpkg")(data)
    assert ingest(data).manifest.held_out == ("val", "test")


@pytest.mark.parametrize("other", ["train", "test"])
def test_an_unknown_split_is_refused(other, data):
    in_a_field("split", other, "tset", "val")(data)
    with pytest.raises(GeosemiError, match="field split, and also 'tset'"):
        ingest(data)


@pytest.mark.parametrize("by_file", [False, True])
def test_a_pond_in_a_forest_stays_water(by_file, data):
    ponds = [shapely.box(left, 20, left + 10, 30) for left in range(5, 90, 22)]
    woods = [shapely.box(left + 3, 15, left + 15, 40) for left in range(5, 90, 22)]
    if by_file:
        write_features(data / "pond.gpkg", ponds)
        write_features(data / "wood.gpkg", woods)
    else:
        write_features(data / "a.gpkg", ponds + woods, **{"class": ["pond"] * 4 + ["wood"] * 4})
    flags = {"class_field": "filename"} if by_file else {}
    with pytest.warns(GeosemiWarning, match="280 pixels .* two classes"):
        store = ingest(data, outside_polygons="unlabelled", **flags)
    assert store.manifest.tiles[0].labels.counts == {1: 400, 2: 920}


def test_a_quality_mask_is_not_taken_for_the_labels(data):
    write_raster(data / "scene_mask.tif", (TRUTH > 1).astype(np.uint8), GRID)
    labels = points(data / "points.gpkg", PLACES)
    with pytest.raises(GeosemiError, match="could each be the labels"):
        ingest(data)
    assert sum(ingest(data, labels=labels).manifest.tiles[0].labels.counts.values()) == 30


def envi_classification(path, names):
    header = write_raster(path, TRUTH * (np.arange(96) < 20).astype(np.uint8), GRID, driver="ENVI")
    text = header.with_suffix(".hdr").read_text().replace("ENVI Standard", "ENVI Classification")
    header.with_suffix(".hdr").write_text(f"{text}classes = 4\nclass names = {{\n {names}}}\n")


def test_masks_name_their_classes(tmp_path):
    write_raster(tmp_path / "data/images/a.tif", PIXELS, GRID)
    envi_classification(tmp_path / "data/masks/a.dat", "Unclassified, Water, Forest, Urban")
    legend = ingest(tmp_path / "data").manifest.legend
    assert (legend.names, 0 in legend.ignored) == (["Water", "Forest", "Urban"], True)

    write_raster(tmp_path / "data/images/b.tif", PIXELS[::-1], GRID)
    envi_classification(tmp_path / "data/masks/b.dat", "Unclassified, Forest, Water, Urban")
    with pytest.raises(GeosemiError, match="1 is Water in"):
        ingest(tmp_path / "data")
