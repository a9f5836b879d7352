"""Ground that a model has seen is never scored, and its labels' places are not given away."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import shapely
from scipy.spatial.distance import cdist

import geosemi
from datasets_ingest.ingest.splits import cross_validation, with_val_tiles
from datasets_ingest.schema.geometry import unpack
from datasets_ingest.stores.patches import PatchStore
from datasets_ingest.stores.scenes import open_store
from geosemi import GeosemiError
from geosemi.metrics.classification import fit_temperature, softmax
from geosemi.metrics.intervals import of_maps
from geosemi.metrics.segmentation import mean_iou
from scenery import (
    forest,
    landscape,
    scattered,
    write_image,
    write_points,
    write_project,
    write_tiles,
)
from support import ingest_here, place, read_raster, write_features, write_raster

pytestmark = pytest.mark.filterwarnings("ignore::geosemi.GeosemiWarning")
STUDENT = {"steps": 2, "width": 4, "batch_size": 2, "window": 32}


def places_by_split(manifest):
    """The class, row and column of each split's features."""
    return {
        area.split: manifest.features[0].table[manifest.features_in(area)][:, [4, 0, 1]]
        for area in manifest.areas
    }


def test_a_cluster_of_points_is_never_divided(tmp_path):
    pixels, truth = landscape()
    centres = 16 * np.argwhere(np.ones((10, 12)))[::7] + 8
    places = centres.repeat(12, axis=0) + scattered(12 * len(centres), shape=(7, 7)) - 3
    points = write_points(tmp_path / "points.gpkg", truth, places)
    store = ingest_here(write_image(tmp_path / "scene.tif", pixels), labels=str(points))
    for view in (store, *cross_validation(store, 3)[1]):
        clusters = [
            set(cdist(found[:, 1:], centres).argmin(axis=1))
            for found in places_by_split(view.manifest).values()
        ]
        assert len(clusters) > 1
        assert sum(map(len, clusters)) == len(centres)


def test_dense_random_points_are_still_held_out_by_their_share(tmp_path):
    scene, points, _ = write_project(tmp_path, count=1500)
    found = places_by_split(ingest_here(scene, labels=str(points)).manifest)
    assert 0.1 < len(found["test"]) / sum(map(len, found.values())) < 0.2


def test_one_feature_of_each_class_is_not_cut_up_to_score_it(tmp_path):
    scene = write_image(tmp_path / "scene.tif", landscape()[0])
    shapes, grid = [shapely.box(5, 5, 150, 20), shapely.box(5, 50, 150, 70)], place(0, 10)
    labels = write_features(tmp_path / "p.gpkg", shapes, grid=(grid, "EPSG:2154"), code=[1, 2])
    options = {"labels": labels, "outside_polygons": "unlabelled"}
    with pytest.raises(GeosemiError, match=r"two separate places.*--allow-overlap"):
        forest(scene, **options)
    assert "--allow-overlap" in str(
        forest(scene, allow_overlap=True, **options).metrics["warnings"]
    )


def test_the_same_points_at_another_date_are_no_test(tmp_path):
    pixels, truth = landscape()
    write_image(tmp_path / "data/train/a.tif", pixels)
    write_image(tmp_path / "data/test/b.tif", pixels + 3)
    points = write_points(tmp_path / "points.gpkg", truth, scattered(90))
    result = forest(tmp_path / "data", labels=points)
    assert result.metrics["test"] is None
    assert "left out of the scores" in Path(result.out, "report.html").read_text()
    insisted = forest(tmp_path / "data", labels=points, allow_overlap=True).metrics
    assert insisted["test"]["pixels"] == 90
    assert "may be too high" in str(insisted["warnings"])


@pytest.mark.parametrize("profile", [{}, {"crs": None}])
def test_training_tiles_among_the_test_tiles_are_left_out(tmp_path, profile):
    for split, seeds in {"train": [0, 1], "val": [2], "test": [0, 1, 3]}.items():
        write_tiles(tmp_path / "data" / split, seeds, **profile)
    result = forest(tmp_path / "data")
    assert result.metrics["test"]["pixels"] == 64 * 64
    again = geosemi.evaluate(result.out, data=tmp_path / "data", out=tmp_path / "scores")
    assert again.metrics["test"]["confusion"] == result.metrics["test"]["confusion"]


def test_copies_and_dates_of_a_tile_share_a_split(tmp_path):
    write_tiles(tmp_path / "copies", [*range(6)] * 3, range(18), crs=None)
    write_tiles(tmp_path / "dates", range(10), [*range(5)] * 2)
    copies = ingest_here(tmp_path / "copies").manifest
    assert len({(copies.tiles[a.tile].checksum, a.split) for a in copies.areas}) == 6
    dates = with_val_tiles(ingest_here(tmp_path / "dates"), 3).manifest
    assert len({(dates.tiles[a.tile].transform, a.split) for a in dates.areas}) == 5
    assert len(dates.split("val")) == 4


@pytest.fixture(scope="module")
def refitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("refitted")
    scene, points, _ = write_project(folder)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GEOSEMI_RUNS", str(folder / "runs"))
        return scene, points, Path(forest(scene, labels=points).out)


@pytest.mark.parametrize("more", [{}, {"folds": 2}])
def test_a_student_is_not_scored_on_its_teachers_labels(refitted, more):
    scene, points, run = refitted
    result = geosemi.train("segment", data=scene, labels=points, teacher=run, **STUDENT, **more)
    assert (result.metrics["val"], result.metrics["test"]) == (None, None)
    assert "There is no score" in Path(result.out, "report.html").read_text()
    assert geosemi.load_model(result.out).card.temperature is None


def test_a_shared_model_holds_no_place_of_a_label(refitted, tmp_path):
    scene, points, run = refitted
    card = json.loads((run / "model/model.json").read_text())
    assert [unpack(f["boxes"], 4).tolist() for f in card["footprints"]] == [[[0, 0, 160, 192]]]
    assert not list(run.parent.glob("mlflow-artifacts/**/*footprints.json"))
    others = write_points(tmp_path / "others.gpkg", landscape()[1], scattered(40, seed=1))
    scored = geosemi.evaluate(run, data=scene, labels=others, out=tmp_path / "a")
    assert scored.metrics["test"]["pixels"] == 40
    shared = shutil.copytree(run / "model", tmp_path / "shared")
    with pytest.raises(GeosemiError, match="no labelled tile that the model was not trained on"):
        geosemi.evaluate(shared, data=scene, labels=points, out=tmp_path / "b")
    assert geosemi.suggest(shared, scene, out=tmp_path / "next.gpkg", points=3)


def test_patches_of_two_splits_share_no_pixel(tmp_path):
    scene, points, _ = write_project(tmp_path, count=300)
    store = PatchStore.open(geosemi.ingest(scene, tmp_path / "s", labels=points, cut_patches=16))
    corners = {}
    for split in ("labeled", "val", "test"):
        centres = [name.rpartition("@")[2].split(",") for name in store.names(store.given(split))]
        corners[split] = (np.array(centres, int) - 8).clip(0, (144, 176))
    assert len(corners["labeled"]) > 100
    for a, b in (("labeled", "val"), ("labeled", "test"), ("val", "test")):
        assert cdist(corners[a], corners[b], "chebyshev").min() >= 16


def test_labels_keep_their_splits_and_classes_their_values_in_the_next_round(tmp_path):
    scene, points, truth = write_project(tmp_path)
    more = write_points(tmp_path / "more.gpkg", truth, scattered(30, 1), ["grass"] * 3)
    runs = [forest(scene, tmp_path / f"round{n}", labels=[points, more][:n]) for n in (1, 2)]
    stores = [open_store(str(path)).manifest for path in (tmp_path / "runs/stores").iterdir()]
    first, second = map(places_by_split, sorted(stores, key=lambda m: len(m.legend.classes)))
    for split, found in first.items():
        assert {*map(tuple, found)} <= {*map(tuple, second[split])}
    assert geosemi.load_model(runs[1].out).card.legend.names == [
        "forest",
        "urban",
        "water",
        "grass",
    ]
    geosemi.compare(*(run.out for run in runs), out=tmp_path / "table")
    table = (tmp_path / "table/comparison.md").read_text()
    assert all(text in table for text in ("Runs round1:", "Runs round2:", "cannot be compared"))


def test_tiles_keep_their_splits_when_others_are_added(tmp_path):
    def splits(seeds):
        manifest = ingest_here(write_tiles(tmp_path / "data", seeds)).manifest
        return {manifest.tiles[area.tile].name: area.split for area in manifest.areas}

    assert splits(range(7)).items() < splits(range(7, 12)).items()


def test_a_feature_counts_once_however_many_dates_show_it(tmp_path):
    scene, points, _ = write_project(tmp_path)
    for date in range(2):
        write_image(tmp_path / f"dates/images/{date}.tif", read_raster(scene) + date)
    manifest = ingest_here(tmp_path / "dates", labels=str(points)).manifest
    assert 15 < manifest.held_out_features < 40


def test_evaluate_matches_classes_by_name_where_the_values_contradict(tmp_path):
    (write_tiles(tmp_path / "a", range(6)) / "classes.csv").write_text("value,name\n1,x\n2,y\n3,z")
    pixels, truth = landscape(9)
    write_image(tmp_path / "b/images/b.tif", pixels, 9)
    write_image(tmp_path / "b/masks/b.tif", 4 - truth, 9, names=None)
    (tmp_path / "b/classes.csv").write_text("value,name\n3,x\n2,y\n1,z")
    scores = geosemi.evaluate(forest(tmp_path / "a").out, data=tmp_path / "b", out=tmp_path / "c")
    assert scores.metrics["test"]["oa"] > 0.95


def test_intervals_resample_sites_and_a_runs_maps_are_those_of_predict(tmp_path):
    write_tiles(tmp_path / "data/train", range(5))
    pixels, truth = landscape(7, (64, 256))
    noisy = (pixels * np.random.default_rng(0).uniform(0.3, 2, pixels.shape)).astype(np.uint16)
    for n in range(4):
        grid, part = place(7, 10) @ place().translation(64 * n, 0), np.s_[..., 64 * n : 64 * n + 64]
        for kind, values in (("images", noisy), ("masks", truth)):
            write_raster(tmp_path / f"data/test/{kind}/{n}.tif", values[part], grid)
    result = forest(tmp_path / "data")
    assert result.metrics["test"]["intervals"]["blocks"] == 4
    images = tmp_path / "data/test/images"
    for path in geosemi.predict(result.out, images, out=tmp_path / "maps", allow_mismatch=True):
        own = Path(result.out, "predictions", Path(path).name)
        assert np.array_equal(read_raster(path), read_raster(own))


def test_intervals_of_six_tiles_cover_the_truth():
    random = np.random.default_rng(0)
    shares = random.dirichlet(np.ones(5), 60)
    rows = np.array([random.dirichlet(0.4 + 5 * row, 60) for row in np.eye(5)]).swapaxes(0, 1)
    tiles = (65_536 * shares[..., None] * rows).astype(np.int64)
    whole = tiles.sum(axis=0)
    truth = {"miou": mean_iou(whole), "oa": whole.trace() / whole.sum()}
    found = [of_maps(tiles[random.integers(60, size=6)]).overall for _ in range(400)]
    for name, true in truth.items():
        assert 0.92 <= np.mean([each[name][0] <= true <= each[name][1] for each in found]) < 1


def test_a_handful_of_right_labels_does_not_make_a_model_certain():
    labels = np.arange(3000).astype(np.uint8) % 3
    logits = 4.0 * np.eye(3)[labels]
    assert fit_temperature(logits, labels) < 0.2
    assert softmax(logits, fit_temperature(logits, labels, places=5)).max() < 0.9
    assert fit_temperature(logits / 10, labels, places=59) == pytest.approx(1)
    assert fit_temperature(logits / 10, labels, places=60) < 1


def test_a_run_on_few_points_is_not_sharpened(refitted):
    assert geosemi.load_model(refitted[2]).card.temperature >= 1
