"""First points from no labels, labels of several kinds in one run, and their review."""

import json

import numpy as np
import pyogrio.raw
import pytest
import shapely
from scipy.spatial.distance import pdist

import geosemi
from geosemi import GeosemiError, GeosemiWarning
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
from support import (
    DINOV2,
    REAL_DATA,
    burnt,
    ingest_here,
    needs_real_data,
    read_classes,
    write_features,
    write_raster,
    write_scene,
)
from tutorials import commands, with_flags

pytestmark = pytest.mark.filterwarnings("ignore::geosemi.GeosemiWarning")
FOREST = {"method": "forest", "trees": 3, "refit": False}


def test_first_points_find_a_rare_class_and_keep_their_distance_from_nodata(tmp_path):
    pixels = np.full((3, 200, 200), 60, np.uint8) + np.tile(PIXELS, (3, 3))[:, :200, :200] % 3
    pixels[:, 20:60, 150:190] += 150  # 4 % of the scene
    pixels[:, 150:] = 0
    scene = write_raster(tmp_path / "a.tif", pixels, nodata=0)
    for seed in range(3):
        out = geosemi.suggest(
            scene, out=tmp_path / f"{seed}.gpkg", points=8, spacing=10, seed=seed, pretrained=False
        )
        layer = read_layer(out)
        places = shapely.get_coordinates(in_pixels(layer["shapes"]))
        found = pixels[0][*places.astype(int).T[::-1]]
        assert (found.max() > 150, found.min() > 0, pdist(places).min() > 20) == (True,) * 3
    assert (layer["class"], layer["suggestion"]) == ([None] * 8, [*range(1, 9)])
    for wrong, cause in (({"scale": 2}, "without a model"), ({"points": 2001}, "limit is 2,000")):
        with pytest.raises(GeosemiError, match=cause):
            geosemi.suggest(scene, out=tmp_path / "no.gpkg", **wrong)
    with pytest.raises(GeosemiError, match="--no-pretrained"):
        geosemi.suggest(scene, out=tmp_path / "no.gpkg")


@pytest.mark.skipif(not DINOV2, reason="DINOv2 is not downloaded: `make weights`")
def test_from_a_photo_to_first_points_their_classes_a_run_and_its_review(tmp_path):
    photo = write_raster(tmp_path / "a.png", PIXELS, crs=None, driver="PNG")
    plain = geosemi.suggest(photo, out=tmp_path / "plain.gpkg", points=24, pretrained=False)
    out = geosemi.suggest(photo, out=tmp_path / "points.gpkg", points=24, weights=str(DINOV2))
    assert (read_layer(out)["shapes"] != read_layer(plain)["shapes"]).any()
    sitting = Sitting(photo, out).with_classes()
    for label in sitting.labels()["labels"]:
        sitting.do("point", *label["paths"], value=truth_at(*label["paths"][0]))
    assert read_layer(out)["suggestion"] == [*range(1, 25)]
    geosemi.train("segment", data=photo, labels=out, out=tmp_path / "run", **FOREST)
    review = read_layer(tmp_path / "run/labels_review.gpkg", "review")
    assert review["label"] == [NAMES[truth_at(p.x, -p.y)] for p in review["shapes"]]
    assert review["image"] == ["a.png"] * 24


def test_masks_polygons_and_points_label_one_run_and_a_wrong_one_ranks_first(tmp_path):
    scene = write_raster(tmp_path / "a.tif", PIXELS)
    mask = write_raster(tmp_path / "part.tif", TRUTH[:16], nodata=0)
    squares = [shapely.box(x - 4.5, y - 4.5, x + 3.5, y + 3.5) for x, y in CENTRES[6:18]]
    of_squares = [truth_at(*at) for at in CENTRES[6:18]]
    points, of_points = [CENTRES[0], *CENTRES[18:]], [*map(int, TRUTH[8::16, 8::16].ravel()[18:])]
    of_points.insert(0, wrong := truth_at(*CENTRES[0]) % 3 + 1)
    labels = [
        mask,
        write_features(tmp_path / "areas.shp", squares, **{"class": of_squares}),
        write_features(tmp_path / "p.geojson", shapely.points(points), "EPSG:4326", code=of_points),
    ]
    options = {"outside_polygons": "unlabelled"}
    store = ingest_here(scene, labels="\n".join(map(str, labels)), **options)
    expected = burnt(-1, *zip(squares, of_squares, strict=True))
    expected[:16] = TRUTH[:16]
    expected[*np.array(points, int).T[::-1]] = of_points
    assert np.array_equal(read_classes(store), expected)

    geosemi.train("segment", data=scene, labels=labels, out=tmp_path / "run", **options, **FOREST)
    review = read_layer(tmp_path / "run/labels_review.gpkg", "review")
    assert review["rank"] == [*range(1, 26)]
    first = {name: cells[0] for name, cells in review.items()}
    assert (first["file"], first["label"], first["predicted"]) == ("p.geojson", wrong, TRUTH[8, 8])
    assert in_pixels(first["shapes"]).coords[0] == pytest.approx(CENTRES[0], abs=0.01)


def test_labels_replace_the_datas_masks_unless_those_are_kept(tmp_path):
    _, mask = write_scene(tmp_path / "d", "a", 0)
    write_scene(tmp_path / "d", "b", 1)
    points = write_features(tmp_path / "p.gpkg", shapely.points(CENTRES), code=[1, 2, 3] * 10)
    alone = read_classes(ingest_here(tmp_path / "d", labels=str(points)))
    both = ingest_here(tmp_path / "d", tmp_path / "both", labels=str(points), keep_masks=True)
    assert (alone >= 0).sum() == 30
    assert np.array_equal(read_classes(both), np.where(alone >= 0, alone, mask))


def test_a_run_finishes_and_says_so_if_its_stores_labels_are_gone(tmp_path):
    scene = write_raster(tmp_path / "a.tif", PIXELS)
    classes = [truth_at(*at) for at in CENTRES]
    points = write_features(tmp_path / "p.gpkg", shapely.points(CENTRES), code=classes)
    store = ingest_here(scene, labels=str(points))
    points.unlink()
    with pytest.warns(GeosemiWarning, match=r"no labels_review\.gpkg: .*p\.gpkg"):
        assert geosemi.train("segment", data=store.uri, **FOREST).metrics["val"]


@needs_real_data
def test_three_flipped_polygons_of_chiapas_are_among_the_first_five(tmp_path):
    data = REAL_DATA / "change/chiapas"
    about, _, shapes, (names,) = pyogrio.raw.read(data / "polygons_1999.shp", columns=["class"])
    flipped = [names.tolist().index(name) for name in ("forest", "water", "herbaceous")]
    names[flipped] = "water", "herbaceous", "forest"
    labels, image = tmp_path / "flipped.gpkg", data / "images/landsat_1999-11-18.tif"
    pyogrio.raw.write(labels, shapes, [names], ["class"], crs=about["crs"], geometry_type="Polygon")
    settings = {"outside_polygons": "unlabelled", **FOREST}
    geosemi.train("segment", data=image, labels=labels, out=tmp_path / "run", **settings)
    review = read_layer(tmp_path / "run/labels_review.gpkg", "review")
    assert {*shapely.from_wkb(shapes[flipped])} <= {*review["shapes"][:5]}


def test_the_tutorial_ends_in_areas(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    write_raster(tmp_path / "scene.tif", PIXELS)

    def label(scene, labels, **flags):
        sitting = Sitting(tmp_path / scene, tmp_path / labels)
        for point in sitting.labels()["labels"]:
            value = truth_at(*point["paths"][0])
            sitting.do("relabel", **point | {"value": value, "was": None})
        for at in CENTRES if not sitting.file.is_sample and sitting.with_classes() else ():
            sitting.do("point", at, value=truth_at(*at))

    monkeypatch.setattr(geosemi, "label", label)
    for _, *words in commands("first-map"):
        words = with_flags(words, ["--points=30"]) if words[0] == "sample" else words
        geosemi.main(words + ["--method=forest", "--trees=9"] * (words[0] == "train"))
    found = json.loads((tmp_path / "assessment/assessment.json").read_text())
    assert [row["name"] for row in found["per_class"]] == [*NAMES.values()]
    assert found["oa"]["estimate"] > 0.5
