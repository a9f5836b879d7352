"""`sample` and `assess`, against the published examples and a map whose truth is known."""

import csv
import sqlite3
from contextlib import closing

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import shapely
from affine import Affine

import geosemi
from datasets_ingest.rasters.ground import Grid, as_crs
from datasets_ingest.rasters.pixel_areas import pixel_areas
from datasets_ingest.schema.geometry import Box
from geosemi import GeosemiError, GeosemiWarning
from geosemi.metrics.estimators import Design, estimate_class, sample_size
from support import make_scene, write_features, write_raster

EQUAL_AREA, GRID = "EPSG:3035", Affine(10, 0, 4_000_000, 0, -10, 3_000_000)
pytestmark = pytest.mark.filterwarnings("ignore::geosemi.GeosemiWarning")


def estimates(stratum, pixels, mapped, true):
    size, everywhere = np.take(pixels, stratum), np.ones(len(true), bool)
    design = Design(stratum, size, size)
    classes = [estimate_class(design, mapped == c, true == c, everywhere) for c in np.unique(true)]
    return design.ratio(mapped == true, everywhere), classes


def test_olofssons_example():
    counts = np.array([[66, 0, 5, 4], [0, 55, 8, 12], [1, 0, 153, 11], [2, 1, 9, 313]])
    mapped, true = (index.ravel().repeat(counts.ravel()) for index in np.indices((4, 4)))
    oa, classes = estimates(mapped, [200_000, 150_000, 3_200_000, 6_450_000], mapped, true)
    areas = [c.share.times(900_000) for c in classes]
    assert [(round(a.estimate), round(a.high - a.estimate)) for a in areas] == [
        (21_158, 6_158),
        (11_686, 3_756),
        (285_770, 15_510),
        (581_386, 16_282),
    ]
    found = [x for c in classes for e in (c.users, c.producers) for x in (e.estimate, e.se)]
    published = "0.88 .03778 .74866 .10883 .73333 .05141 .84716 .12980 .92727 .02028 .93451 .01751"
    published += " .96308 .01048 .96161 .00937"
    assert found == pytest.approx(list(map(float, published.split())), abs=1e-5)
    assert (oa.estimate, oa.se) == pytest.approx((0.946512, 0.009430), abs=1e-6)
    assert sample_size([0.02, 0.015, 0.32, 0.645], [0.7, 0.6, 0.9, 0.95], 0.01, 10**7) == 641


def test_stehmans_example():
    mapped = np.array(list("AAAAAAABBBABBBBBBBBBBBCCCCCCBBDDDDDDDDDD"))
    true = np.array(list("AAAAACBABCABBBBBAABBCCCCCDDBBADDDDDDDCCB"))
    oa, (a, b, c, _) = estimates(
        np.arange(40) // 10, [40_000, 30_000, 20_000, 10_000], mapped, true
    )
    found = [x for e in (a.share, c.share, oa, b.users, b.producers) for x in (e.estimate, e.se)]
    published = [0.35, 0.0822, 0.2, 0.0643, 0.63, 0.0846, 0.5745, 0.1248, 0.7941, 0.1165]
    assert found == pytest.approx(published, abs=1e-4)


def test_a_sample_without_errors_still_has_intervals():
    classes = np.arange(100) // 50
    oa, (rare, _) = estimates(classes, [1000, 99_000], classes, classes)
    assert (oa.estimate, oa.se, oa.low) == pytest.approx((1, 0, 0.963), abs=1e-3)
    assert rare.share.low < 0.01 < 0.05 < rare.share.high
    assert rare.producers.low < 0.2


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:4326", Affine(0.01, 0, 179, 0, -0.01, 70)),
        ("EPSG:3857", Affine(1000, 0, 0, 0, -1000, 9_000_000)),
        ("EPSG:2263", Affine(30, 5, 900_000, 5, -30, 200_000)),  # in feet, and rotated
    ],
)
def test_areas_are_those_on_the_ellipsoid(crs, transform):
    ring = shapely.segmentize(shapely.box(0, 0, 300, 200), 1).exterior.coords
    degrees = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
    true, _ = pyproj.Geod(ellps="WGS84").polygon_area_perimeter(
        *degrees.transform(*(transform @ np.array(ring).T))
    )
    ours = pixel_areas(Grid(as_crs(crs), transform, Box(0, 0, 200, 300))).sum()
    assert ours == pytest.approx(abs(true), rel=1e-5)


@pytest.fixture
def maps(tmp_path):
    """A map with a fifth of its pixels changed at random, and the truth."""
    truth, random = (
        make_scene(shape=(200, 300), values=(1, 1, 1, 2, 2, 3))[1],
        np.random.default_rng(0),
    )
    mapped = np.where(random.random(truth.shape) < 0.2, random.integers(1, 4, truth.shape), truth)
    mapped[:10] = 0
    write_raster(tmp_path / "truth.tif", truth, GRID, EQUAL_AREA)
    return write_raster(
        tmp_path / "map.tif", mapped.astype(np.uint8), GRID, EQUAL_AREA, nodata=0
    ), truth


def fill(path, truth, answer=str):
    """As QGIS would save it. GDAL's triggers call functions that plain SQLite lacks."""
    _, ids, blobs, _ = pyogrio.raw.read(path, layer="points", return_fids=True)
    columns, rows = np.array(~GRID @ shapely.get_coordinates(shapely.from_wkb(blobs)).T).astype(int)
    with sqlite3.connect(path) as file:
        for name in ("IsEmpty", "MinX", "MaxX", "MinY", "MaxY"):
            file.create_function(f"ST_{name}", 1, lambda _: 0)
        answers = [
            (answer(value), int(i)) for value, i in zip(truth[rows, columns], ids, strict=True)
        ]
        file.executemany("UPDATE points SET reference = ? WHERE fid = ?", answers)
    return path


def test_a_filled_sample_gives_intervals_around_the_truth_for_any_map(maps, tmp_path):
    (path, truth), out = maps, tmp_path / "assessment"
    points = geosemi.sample(path, out=tmp_path / "points.gpkg")
    meta, _, _, cells = pyogrio.raw.read(points, layer="points")
    assert (list(meta["fields"]), set(cells[1])) == (["id", "reference", "note", "design"], {None})
    assert len(set(cells[3])) == len(cells[3]) > 800
    with pytest.raises(GeosemiError, match="may hold your work"):
        geosemi.sample(path, out=points)
    with pytest.raises(GeosemiError, match="Fill it in"):
        geosemi.assess(path, reference=points, out=out)

    result = geosemi.assess(path, reference=fill(points, truth), out=out).metrics
    assert result["oa"]["low"] < 1 - 0.2 * 2 / 3 < result["oa"]["high"] < result["oa"]["low"] + 0.06
    for row in result["per_class"]:
        area, true = row["area_ha"], (truth[10:] == row["value"]).sum() / 100
        assert abs(area["estimate"] - true) < 3 * area["se"]
    assert abs(result["per_class"][0]["mapped_ha"] - (truth[10:] == 1).sum() / 100) > 15
    with open(out / "assessment.csv", encoding="utf-8-sig") as file:
        assert (
            float(next(csv.DictReader(file))["area_ha_low"])
            == result["per_class"][0]["area_ha"]["low"]
        )

    write_raster(tmp_path / "truth.tif", truth[10:], GRID @ Affine.translation(0, 10), EQUAL_AREA)
    retrained = geosemi.assess(tmp_path / "truth.tif", reference=points, out=out).metrics
    assert retrained["oa"]["estimate"] == pytest.approx(1)
    assert (
        retrained["per_class"][0]["area_ha"]["estimate"]
        == result["per_class"][0]["area_ha"]["estimate"]
    )


def test_names_gaps_and_typing_errors(maps, tmp_path):
    (path, truth), classes = maps, tmp_path / "classes.csv"
    classes.write_text("value,name\n1,Forest\n2,open water\n3,=crops\n")
    points = geosemi.sample(path, out=tmp_path / "points.gpkg", points=60, classes=classes)
    settings = {"reference": points, "out": tmp_path / "out", "classes": classes}
    fill(points, truth, {1: " forest", 2: "Open_Water", 3: None}.get)
    with pytest.warns(GeosemiWarning, match="of 60 points have no reference class"):
        result = geosemi.assess(path, allow_biased=True, **settings).metrics
    assert [row["points"] > 0 for row in result["per_class"]] == [True, True, False]
    assert "'=crops" in (tmp_path / "out/assessment.csv").read_text()
    fill(points, truth, lambda value: "forrest")
    with pytest.raises(GeosemiError, match="did you mean forest"):
        geosemi.assess(path, **settings)


def test_hand_drawn_points_give_plain_accuracies(maps, tmp_path):
    centres = np.array([(x + 0.5, 50.5) for x in range(0, 300, 10)])
    values = maps[1][50, ::10].astype(int)
    values[:3] = values[:3] % 3 + 1
    drawn = write_features(
        tmp_path / "own.geojson",
        shapely.points(centres),
        "EPSG:4326",
        grid=(GRID, EQUAL_AREA),
        label=values,
    )
    with pytest.warns(GeosemiWarning, match="no probability sample"):
        result = geosemi.assess(
            tmp_path / "truth.tif", reference=drawn, out=tmp_path / "out"
        ).metrics
    assert result["oa"] == {"estimate": 0.9, "se": None, "low": None, "high": None}
    assert result["per_class"][0]["area_ha"]["estimate"] is None


def test_points_are_drawn_by_area_and_not_by_pixel(tmp_path):
    path = write_raster(
        tmp_path / "map.tif",
        np.ones((900, 90), np.uint8),
        Affine(0.1, 0, 0, 0, -0.1, 90),
        "EPSG:4326",
    )
    blobs = pyogrio.raw.read(
        geosemi.sample(path, out=tmp_path / "p.gpkg", points=2000), layer="points"
    )[2]
    assert (shapely.get_y(shapely.from_wkb(blobs)) < 30).mean() == pytest.approx(0.5, abs=0.04)


def test_the_query_with_which_qgis_looks_for_a_default_style_finds_ours(tmp_path):
    path = write_raster(tmp_path / "map.tif", np.tile(np.uint8([1, 2]), (8, 4)))
    with closing(sqlite3.connect(geosemi.sample(path, out=tmp_path / "p.gpkg", points=4))) as file:
        ((style,),) = file.execute(
            "SELECT styleQML FROM layer_styles WHERE f_table_schema='' AND f_table_name='points' "
            "AND f_geometry_column='geom' ORDER BY useAsDefault DESC, update_time DESC"
        )
    assert 'type="ValueMap"' in style
