"""`assess` gives intervals only from a probability sample that the map has not learnt from."""

from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
import shapely

import geosemi
from geosemi import GeosemiError
from scenery import forest, landscape, scattered, write_image, write_points, write_project
from support import place, write_features

pytestmark = pytest.mark.filterwarnings("ignore::geosemi.GeosemiWarning")
TRUTH, GRID = landscape()[1], (place(0, 10), "EPSG:2154")
NOISE = np.random.default_rng(0).integers(1, 16, TRUTH.shape)
MAPPED = np.where(NOISE < 4, NOISE, TRUTH).astype(np.uint8)


def pixels_of(sample):
    blobs = pyogrio.raw.read(sample, layer="points")[2]
    return np.array(~GRID[0] @ shapely.get_coordinates(shapely.from_wkb(blobs)).T, int)[::-1].T


def filled(sample, keep=lambda ids, rows, columns: ids > 0, shift=0, drop=()):
    meta, _, _, cells = pyogrio.raw.read(sample, layer="points")
    fields, (rows, columns) = dict(zip(meta["fields"], cells, strict=True)), pixels_of(sample).T
    answers = np.where(keep(fields["id"], rows, columns), TRUTH[rows, columns].astype(str), "")
    fields = {"reference": answers.tolist(), "design": fields["design"]}
    points, path = shapely.points(columns + 0.5 + shift, rows + 0.5), Path(f"{sample}.geojson")
    path.unlink(missing_ok=True)
    kept = {name: values for name, values in fields.items() if name not in drop}
    return write_features(path, points, "EPSG:4326", grid=GRID, **kept)


@pytest.fixture
def drawn(tmp_path):
    path = write_image(tmp_path / "map.tif", MAPPED, names=None, nodata=0)
    return path, geosemi.sample(path, out=tmp_path / "sample.gpkg", points=300)


def test_another_map_gets_other_points_and_the_same_map_the_same(drawn, tmp_path):
    other = write_image(tmp_path / "other.tif", np.where(NOISE == 1, TRUTH, MAPPED), names=None)
    first, again, fresh = (
        {*map(tuple, pixels_of(geosemi.sample(path, out=tmp_path / f"{n}.gpkg", points=300)))}
        for n, path in enumerate((drawn[0], drawn[0], other))
    )
    assert first == again
    assert len(first & fresh) < 15


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"keep": lambda ids, rows, columns: MAPPED[rows, columns] != 2}, "mapped as class 2"),
        ({"keep": lambda ids, rows, columns: columns < 96}, "scattered"),
        ({"shift": np.arange(300) < 3}, "3 points lie away.*ids 1, 2, 3"),
    ],
)
def test_a_broken_design_is_refused(drawn, tmp_path, change, cause):
    options = {"reference": filled(drawn[1], **change), "out": tmp_path / "out"}
    with pytest.raises(GeosemiError, match=f"{cause}.*--allow-biased"):
        geosemi.assess(drawn[0], **options)
    assert not options["out"].exists()
    insisted = geosemi.assess(drawn[0], allow_biased=True, **options).metrics
    assert (insisted["is_probability_sample"], insisted["oa"]["low"]) == (False, None)
    assert "--allow-biased" in (tmp_path / "out/assessment.csv").read_text()
    assert "Report the estimated areas" not in (tmp_path / "out/report.html").read_text()


def test_a_map_of_half_the_sampled_area_is_refused(drawn, tmp_path):
    half = write_image(tmp_path / "half.tif", MAPPED[:80], names=None)
    with pytest.raises(GeosemiError, match="but the sample was drawn from"):
        geosemi.assess(half, reference=filled(drawn[1]), out=tmp_path / "out")


@pytest.mark.parametrize(
    ("keep", "fewest", "most"),
    [
        (lambda ids, rows, columns: ids <= 100, 100, 100),
        (lambda ids, rows, columns: ids > 200, 100, 100),
        (lambda ids, rows, columns: ids % 15 > 0, 280, 280),
        (lambda ids, rows, columns: (ids <= 150) | (columns < 60), 150, 165),
    ],
)
def test_a_run_of_ids_that_is_nearly_complete_is_a_sample(drawn, tmp_path, keep, fewest, most):
    reference = filled(drawn[1], keep, shift=0.3)
    found = geosemi.assess(drawn[0], reference=reference, out=tmp_path / "out").metrics
    assert found["is_probability_sample"]
    assert fewest <= found["points"] <= most


def test_a_sample_that_was_trained_on_is_refused(drawn, tmp_path):
    scene, sample = write_image(tmp_path / "scene.tif", landscape()[0]), filled(drawn[1])
    for name, drop in (("named", ()), ("stripped", ["design"])):
        labels = filled(drawn[1], drop=drop).rename(tmp_path / f"{name}.geojson")
        run = forest(scene, labels=labels, class_field="reference").out
        geosemi.predict(run, scene, out=tmp_path / name, mosaic=True)
        if not drop:  # the map's own tags tell
            Path(run).rename(tmp_path / "moved")
        sample = filled(drawn[1])
        with pytest.raises(GeosemiError, match=r"was trained on.*--allow-overlap"):
            geosemi.assess(tmp_path / name, reference=sample, out=tmp_path / "out")
    fresh = filled(geosemi.sample(tmp_path / name, out=tmp_path / "fresh.gpkg", points=300))
    assert geosemi.assess(tmp_path / name, reference=fresh, out=tmp_path / "out").metrics["oa"][
        "low"
    ]


def test_training_points_among_other_points_are_left_out(tmp_path):
    scene, points, _ = write_project(tmp_path)
    (mapped,) = geosemi.predict(forest(scene, labels=points).out, scene, out=tmp_path / "maps")
    both = write_points(tmp_path / "b.gpkg", TRUTH, [*scattered(90), *scattered(20, seed=1)])
    assert geosemi.assess(mapped, reference=both, out=tmp_path / "out").metrics["points"] == 20


def test_every_point_of_a_multipoint_counts_and_polygons_are_refused(drawn, tmp_path):
    places = scattered(50)
    many = write_features(
        tmp_path / "a.gpkg", [shapely.multipoints(places[:, ::-1] + 0.5)], grid=GRID, reference=[1]
    )
    found = geosemi.assess(drawn[0], reference=many, out=tmp_path / "out").metrics
    assert found["oa"]["estimate"] == pytest.approx((MAPPED[*places.T] == 1).mean())
    area = write_features(tmp_path / "b.gpkg", [shapely.box(0, 0, 9, 9)], grid=GRID, reference=[1])
    with pytest.raises(GeosemiError, match="polygons"):
        geosemi.assess(drawn[0], reference=area, out=tmp_path / "out")


def test_the_unobserved_area_is_reported(tmp_path):
    cloudy = np.where(np.arange(192) < 48, 0, MAPPED).astype(np.uint8)
    path = write_image(tmp_path / "map.tif", cloudy, names=None, nodata=0)
    sample = filled(geosemi.sample(path, out=tmp_path / "sample.gpkg", points=100))
    found = geosemi.assess(path, reference=sample, out=tmp_path).metrics
    assert found["unobserved_ha"] == pytest.approx(found["total_ha"] / 3, rel=1e-3)
    for name in ("assessment.csv", "report.html"):
        assert "not observed" in (tmp_path / name).read_text()
