"""What the page writes to the user's GeoPackage, read back through GDAL and by ingest."""

import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pyogrio.raw
import pytest
import shapely
from affine import Affine

from datasets_ingest.labels.editable import NotSavedError
from geosemi import GeosemiError
from labelling_support import (
    CENTRES,
    NAMES,
    PIXELS,
    TRUTH,
    Sitting,
    in_pixels,
    read_layer,
    truth_at,
)
from support import burnt, ingest_here, place, read_classes, write_features, write_raster

SQUARE = (10, 10), (40, 10), (40, 40), (10, 40)


@pytest.fixture
def scene(tmp_path):
    return write_raster(tmp_path / "scene.tif", PIXELS)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "labels.gpkg"


@pytest.fixture
def sitting(scene, path):
    return Sitting(scene, path).with_classes()


def stored_masks(source, path, **options):
    store = ingest_here(source, path.parent / "store", labels=str(path), **options)
    return store, [read_classes(store, tile) for tile in range(len(store.manifest.tiles))]


def elsewhere(path, *statements):
    with closing(sqlite3.connect(path)) as database, database:
        for name in ("ST_IsEmpty", "ST_MinX", "ST_MinY", "ST_MaxX", "ST_MaxY"):
            database.create_function(name, 1, lambda blob: 0)
        for statement in statements:
            database.execute(statement)


def test_training_gets_exactly_the_pixels_that_were_drawn(sitting, scene, path):
    sitting.do("polygon", *SQUARE, value=2)
    sitting.do("brush", (20, 25), (60, 25), radius=4, value=1)
    sitting.do("brush", (12, 36), radius=3.2)
    sitting.do("point", (30.9, 15.1), value=3)
    sitting.do("point", (80.2, 70.7), value=1)
    sitting.do("point", (80.8, 70.1), value=2)
    stroke = shapely.LineString([(20, 25), (60, 25)]).buffer(4, quad_segs=4)
    erased = shapely.Point(12, 36).buffer(3.2, quad_segs=4)
    expected = burnt(-1, (shapely.Polygon(SQUARE), 2), (stroke, 1), (erased, -1))
    expected[15, 30], expected[70, 80] = 3, 2
    store, (found,) = stored_masks(scene, path)
    assert np.array_equal(found, expected)
    assert {c.value: c.name for c in store.manifest.legend.classes} == NAMES
    assert store.manifest.legend.classes[0].colour == "#2F6FD6"
    assert read_layer(path)["class"] == ["sand", "forest"]
    near = place() @ (80, 71) + place() @ (81, 70)
    assert len(pyogrio.raw.read(path, layer="points", bbox=near)[2]) == 1, "the index is stale"


def test_a_class_keeps_its_value_through_renaming_merging_and_a_new_sitting(sitting, scene, path):
    for value, centre in zip(NAMES, CENTRES, strict=False):
        sitting.do("point", centre, value=value)
    sitting.do("class", value=1, name="Zee'); --", colour="#010203")
    sitting.do("merge", value=3, into=2)
    again = Sitting(scene, path)
    again.do("class", name="acacia")
    assert again.classes() == {"Zee'); --": 1, "forest": 2, "acacia": 4}
    assert read_layer(path)["class"] == ["Zee'); --", "forest", "forest"]
    again.do("point", CENTRES[3], value=4)
    for centre in CENTRES[4:9]:
        again.do("point", centre, value=2)
    legend = stored_masks(scene, path)[0].manifest.legend
    assert (legend.values, legend.classes[0].colour) == ([1, 2, 4], "#010203")
    for name, cause in (("FOREST", "already"), ("12", "as a number"), (" ", "empty")):
        with pytest.raises(GeosemiError, match=cause):
            again.do("class", name=name)


def test_each_tab_undoes_and_redoes_its_own_edits(sitting):
    sitting.do("polygon", *SQUARE, value=2)
    before = sitting.labels()["labels"]
    sitting.do("brush", (25, 0), (25, 60), radius=2, value=1)
    cut = sitting.labels()["labels"]
    assert [label["value"] for label in cut] == [2, 2, 1]
    sitting.step("first", forwards=False)
    assert sitting.labels()["labels"] == before
    sitting.step("first", forwards=True)
    assert sitting.labels()["labels"] == cut
    sitting.do("point", (70, 70), value=3, tab="second")
    sitting.step("first", forwards=False)
    assert sitting.values() == [3, 2]


def test_edits_made_elsewhere_are_shown_and_never_overwritten(sitting, path):
    sitting.do("point", CENTRES[0], value=1)
    elsewhere(path, "UPDATE points SET class = 'Meadow'")
    options = {"layer": "points", "crs": "EPSG:2154", "geometry_type": "Point", "append": True}
    added = shapely.to_wkb([shapely.Point(place() @ CENTRES[1])])
    pyogrio.raw.write(path, added, [np.array(["sand"], object)], ["class"], **options)
    assert (sitting.values(), sitting.classes()["Meadow"]) == ([4, 3], 4)
    with pytest.raises(GeosemiError, match="changed elsewhere"):
        sitting.step("first", forwards=False)
    with pytest.raises(GeosemiError, match="changed elsewhere"):
        sitting.do("relabel", layer="points", number=1, was=1, value=2)
    sitting.do("point", CENTRES[2], value=2)
    assert read_layer(path)["class"] == ["Meadow", "sand", "forest"]


def test_a_locked_or_missing_file_is_not_saved_to_and_says_so(sitting, path, monkeypatch):
    monkeypatch.setattr("datasets_ingest.labels.editable._SECONDS_FOR_A_LOCK", 0)
    with closing(sqlite3.connect(path)) as other:
        other.execute("BEGIN IMMEDIATE")
        with pytest.raises(NotSavedError, match="locked"):
            sitting.do("point", CENTRES[0], value=1)
    path.unlink()
    with pytest.raises(NotSavedError, match="still there"):
        sitting.do("point", CENTRES[0], value=1)
    assert "cannot be read" in sitting.state("first")["problem"]
    assert not path.exists()


def test_a_write_that_a_kill_interrupted_is_rolled_back(sitting, scene, path, tmp_path):
    sitting.do("point", CENTRES[0], value=2)
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA cache_size = 1")
        database.execute("DELETE FROM points")
        database.execute("UPDATE layer_styles SET styleSLD = zeroblob(1000000)")
        for end in ("", "-journal"):
            shutil.copy(f"{path}{end}", tmp_path / f"killed.gpkg{end}")
    assert Sitting(scene, tmp_path / "killed.gpkg").values() == [2]


def test_a_users_own_file_keeps_its_crs_field_and_other_columns(scene, path):
    points = shapely.points(CENTRES[:2])
    write_features(path, points, "EPSG:4326", "mine", code=[10, 20], note=["a", "b"])
    sitting = Sitting(scene, path)
    sitting.do("point", CENTRES[0], value=20)
    sitting.do("point", CENTRES[7], value=10)
    layer = read_layer(path, "mine")
    assert (layer["code"], layer["note"]) == ([20, 20, 10], ["a", "b", None])
    assert stored_masks(scene, path)[1][0][24, 24] == 10


def test_images_without_georeferencing_each_get_their_own_labels(tmp_path, path):
    for name in ("a", "b"):
        write_raster(tmp_path / f"photos/{name}.png", PIXELS, crs=None, driver="PNG")
    sitting = Sitting(tmp_path / "photos", path).with_classes()
    top, left = sitting.file.imagery.scenes[1].place[:2]
    for x, y in CENTRES:
        sitting.do("point", (x, y), value=truth_at(x, y))
    sitting.do("point", (left + 8.5, top + 8.5), value=3)
    _, (first, second) = stored_masks(tmp_path / "photos", path)
    assert np.array_equal(first[8::16, 8::16], TRUTH[8::16, 8::16])
    assert (np.argwhere(second >= 0).tolist(), second[8, 8]) == ([[8, 8]], 3)


def test_a_stroke_over_adjoining_tiles_is_one_feature_on_the_right_ground(tmp_path, path):
    write_raster(tmp_path / "tiles/b.tif", PIXELS)
    write_raster(tmp_path / "tiles/a.tif", PIXELS, place() @ Affine.translation(96, 0))
    write_raster(tmp_path / "tiles/far.tif", PIXELS, place(1))
    sitting = Sitting(tmp_path / "tiles", path).with_classes()
    places = {scene.name: scene.place for scene in sitting.file.imagery.scenes}
    top, left = places["b.tif"][:2]
    assert places["a.tif"][:2] == (top, left + 96)
    sitting.do("polygon", *[(left + 70 + x, top + y) for x, y in SQUARE], value=1)
    (shape,) = in_pixels(read_layer(path, "polygons")["shapes"])
    assert shape.bounds == pytest.approx((80, 10, 110, 40))
    with pytest.raises(GeosemiError, match="on no scene"):
        sitting.do("point", (-5, -5), value=1)


def test_files_that_do_not_fit_are_refused_and_left_alone(scene, tmp_path):
    (text := tmp_path / "text.gpkg").write_text("not a database, but the user's" * 100)
    far = write_features(tmp_path / "far.gpkg", [shapely.Point(9000, 0)], **{"class": ["a"]})
    shape = write_features(tmp_path / "a.shp", [shapely.Point(1, 1)], **{"class": ["a"]})
    for file, cause in ((text, "damaged"), (far, "No feature"), (shape, "ends in .gpkg")):
        before = file.read_bytes()
        with pytest.raises(GeosemiError, match=cause):
            Sitting(scene, file)
        assert file.read_bytes() == before
