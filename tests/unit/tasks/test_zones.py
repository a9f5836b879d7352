"""Areas by district, the area of change, and samples that users have drawn."""

import numpy as np
import pyproj
import pytest
import shapely
from rasterio import Affine
from scipy.ndimage import binary_dilation

import geosemi
from change_support import BANDS, BEFORE, CHANGED, COVER, write_pair
from datasets_ingest.labels.sample_design import PointDesign
from geosemi import GeosemiError
from geosemi.assessment.class_map import BUFFER
from geosemi.metrics.estimators import Design
from labelling_support import in_pixels, read_layer
from support import place, read_raster, write_features, write_raster
from tutorials import commands, fill_in

pytestmark = pytest.mark.filterwarnings("ignore::geosemi.GeosemiWarning")
HECTARES = place().a ** 2 / 1e4
WEST, EAST, SPECK = (
    shapely.box(0, 0, 96, 160),
    shapely.box(96, 0, 240, 160),
    shapely.box(5, 5, 9, 9),
)


@pytest.fixture
def cover(tmp_path):
    return write_raster(tmp_path / "map.tif", COVER.astype("u1"))


@pytest.fixture
def zones(tmp_path):
    shapes = shapely.segmentize([WEST, EAST, SPECK], 8)
    return write_features(
        tmp_path / "z.gpkg", shapes, "EPSG:4326", NAME=["=west", "east", "speck"], n=[1, 2, 3]
    )


def test_hectares_by_zone(cover, zones, tmp_path):
    rows = geosemi.areas(cover, zones=zones, out=tmp_path / "areas.csv")
    found = {(row["zone"], row["value"]): row["area_ha"] / HECTARES for row in rows}
    parts = {"=west": COVER[:, :96], "east": COVER[:, 96:], "speck": COVER[5:9, 5:9]}
    expected = {(name, v): (own == v).sum() for name, own in parts.items() for v in (1, 2, 3)}
    assert found == pytest.approx(expected | {("east", None): 48 * 160}, rel=0.005)
    assert "\n'=west,1,class 1," in (tmp_path / "areas.csv").read_text()
    with pytest.raises(GeosemiError, match="has no field code"):
        geosemi.areas(cover, zones=zones, zone_field="code")
    (tmp_path / "mine.csv").write_text("a,b")
    with pytest.raises(GeosemiError, match="would overwrite"):
        geosemi.areas(cover, out=tmp_path / "mine.csv")


@pytest.mark.parametrize(
    ("crs", "grid"),
    [
        ("EPSG:4326", Affine(0.01, 0, 20, 0, -0.01, 70)),
        ("EPSG:3857", Affine(500, 0, 1e6, 0, -500, 9e6)),
    ],
)
def test_hectares_are_on_the_ellipsoid(crs, grid, tmp_path):
    path = write_raster(tmp_path / "map.tif", np.ones_like(COVER, "u1"), grid, crs)
    zone = shapely.segmentize(WEST, 1)
    file = write_features(tmp_path / "z.gpkg", [zone], "EPSG:32633", grid=(grid, crs), name=["a"])
    to_degrees = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform
    ring = to_degrees(*grid @ shapely.get_coordinates(zone).T)
    exact = abs(pyproj.Geod(ellps="WGS84").polygon_area_perimeter(*ring)[0]) / 1e4
    assert [row["area_ha"] for row in geosemi.areas(path, zones=file)] == pytest.approx(
        [exact], 1e-4
    )


def answers(truth):
    return lambda x, y: str(truth[tuple(int(n) for n in (~place() @ (x, y))[::-1])])


def test_zones_are_estimated_from_the_one_sample(cover, zones, tmp_path):
    truth = np.where((np.arange(192) < 48) & (COVER == 2), 3, COVER)
    fill_in(
        sample := geosemi.sample(cover, out=tmp_path / "s.gpkg", points=600),
        "reference",
        answers(truth),
    )
    result = geosemi.assess(cover, reference=sample, zones=zones, out=tmp_path / "a").metrics
    west, east, speck = result["zones"]
    for zone, own in ((west, truth[:, :96]), (east, truth[:, 96:])):
        for row in zone["per_class"]:
            area = row["area_ha"]
            assert (
                area["low"]
                < (own == row["value"]).sum() * HECTARES
                < area["high"]
                < 2 * area["low"]
            )
    assert not west["per_class"][1]["area_ha"]["high"] > west["per_class"][1]["mapped_ha"]
    assert (speck["note"], speck["per_class"][0]["area_ha"]["estimate"]) == ("too few points", None)
    assert "too few points" in (tmp_path / "a/zones.csv").read_text()


def test_the_interval_of_what_is_rare_covers():
    """A fifth of the change lies in a large stratum, where a sample mostly misses it."""
    random, sizes = np.random.default_rng(0), np.array([50, 50, 200])
    areas, shares = np.array([2.0, 8, 90]), np.array([0.8, 0.1, 0.006])
    design = Design(*(np.repeat(own, sizes) for own in (np.arange(3), areas, 1e6 * areas)))
    covered = []
    for _ in range(300):
        true = random.random(300) < np.repeat(shares, sizes)
        found = (f(true, np.ones(300, bool)) for f in (design.ratio, design.rare_ratio))
        covered.append([each.low <= areas @ shares / 100 <= each.high for each in found])
    plain, widened = np.mean(covered, axis=0)
    assert plain < 0.92 <= widened


def own_points(path, places, truth):
    return write_features(
        path, shapely.points(places[:, ::-1] + 0.5), reference=truth[*places.T].tolist()
    )


def test_a_declared_sample_gives_areas(cover, tmp_path):
    random, truth = np.random.default_rng(0), np.where(np.arange(192) < 48, 1, COVER)
    simple = random.integers(COVER.shape, size=(300, 2))
    stratified = np.vstack(
        [random.permutation(np.argwhere(v == COVER))[:n] for v, n in ((1, 200), (2, 30), (3, 30))]
    )
    for design, places in (("simple", simple), ("stratified", stratified)):
        points, is_water = (
            own_points(tmp_path / f"{design}.gpkg", places, truth),
            truth[*places.T] == 1,
        )
        result = geosemi.assess(cover, reference=points, design=design, out=tmp_path / design)
        strata = COVER if design == "stratified" else 0 * COVER
        pixels = sum(
            is_water[strata[*places.T] == s].mean() * (strata == s).sum() for s in np.unique(strata)
        )
        area = result.metrics["per_class"][0]["area_ha"]
        assert area["low"] < area["estimate"] == pytest.approx(pixels * HECTARES, rel=0.005)
    with pytest.raises(GeosemiError, match="no simple random sample"):
        geosemi.assess(cover, reference=points, design="simple", out=tmp_path / "a")


def test_change_has_a_buffer_stratum(tmp_path):
    geosemi.change(*write_pair(tmp_path), out=tmp_path / "c")
    found = read_raster(change := tmp_path / "c/change.tif")[0] == 2
    layer = read_layer(sample := geosemi.sample(change, out=tmp_path / "s.gpkg", points=300))
    strata = np.array([PointDesign.decode(text).stratum for text in layer["design"]])
    columns, rows = shapely.get_coordinates(in_pixels(layer["shapes"])).astype(int).T
    ring = binary_dilation(found, np.ones((7, 7))) & ~found
    assert np.array_equal(strata == BUFFER, ring[rows, columns])
    assert ring[rows, columns].sum() >= 50

    truth = binary_dilation(CHANGED, iterations=2)
    fill_in(sample, "reference", answers(1 + truth))
    changed = geosemi.assess(change, reference=sample, out=tmp_path / "a").metrics["per_class"][1]
    assert (
        changed["mapped_ha"]
        < changed["area_ha"]["low"]
        < truth.sum() * HECTARES
        < changed["area_ha"]["high"]
    )


def test_the_forest_loss_tutorial(zones, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for path, name in zip(
        (*write_pair(tmp_path), zones), ("before.tif", "after.tif", "districts.gpkg"), strict=True
    ):
        path.rename(name)
    loss = CHANGED & (COVER == 2)
    places = np.vstack(
        [np.argwhere(own)[:: own.sum() // 20] for own in (loss, CHANGED & ~loss, ~CHANGED)]
    )
    kinds = {"class": np.where(loss[*places.T], "forest loss", "no loss").tolist()}
    write_features(tmp_path / "labels.gpkg", shapely.points(places[:, ::-1] + 0.5), **kinds)
    for _, *words in commands("forest-loss"):
        if words[0] != "label":
            geosemi.main(words)
        elif "sample.gpkg" in words:
            fill_in("sample.gpkg", "reference", answers(2 - loss))
    name, *_, low, high = (
        (tmp_path / "assessment/assessment.csv").read_text().splitlines()[1].split(",")[1:8]
    )
    assert name == "forest loss"
    assert float(low) < loss.sum() * HECTARES < float(high)


def test_only_an_area_of_interest_is_mapped(cover, tmp_path):
    scene = write_raster(tmp_path / "in/a.tif", BEFORE, names=BANDS)
    write_raster(tmp_path / "in/far.tif", BEFORE, place() @ Affine.translation(900, 0), names=BANDS)
    run = geosemi.train(
        "segment", data=scene, labels=cover, method="forest", out=tmp_path / "run"
    ).out
    triangle = shapely.Polygon([(20, 10), (120.2, 10), (20, 90.1)])
    aoi = write_features(tmp_path / "aoi.gpkg", [triangle], "EPSG:4326")
    (whole,) = geosemi.predict(run, scene, out=tmp_path / "whole")
    (part,) = geosemi.predict(
        run,
        scene.parent,
        aoi=aoi,
        out=tmp_path / "part",
        confidence=True,
        polygons=True,
        mosaic=True,
    )
    inside = shapely.contains_xy(triangle, *np.mgrid[10:90, 20:120][::-1] + 0.5)
    expected = np.where(inside, read_raster(whole)[0, 10:90, 20:120], 255)
    assert (read_raster(part)[0] != expected).sum() <= 2
    assert geosemi.areas(tmp_path / "part", zones=aoi)[0]["pixels"] == pytest.approx(
        (expected == 1).sum(), abs=2
    )
    with pytest.raises(GeosemiError, match="lies on no input"):
        geosemi.predict(run, scene, aoi="10,10,11,11", out=tmp_path / "none")
    geosemi.main(["predict", run, str(scene), "--aoi", "-5,41,10,52", "--out", f"{tmp_path}/all"])
    assert np.array_equal(read_raster(tmp_path / "all/a.tif"), read_raster(whole))
