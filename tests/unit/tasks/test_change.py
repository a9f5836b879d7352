"""Change between two dates."""

import csv

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import shapely
from rasterio import Affine
from rasterio.warp import Resampling, calculate_default_transform, reproject
from scipy import ndimage

import geosemi
from change_support import (
    AFTER,
    BANDS,
    BEFORE,
    CHANGED,
    COVER,
    LATER,
    f1,
    pixels_of,
    write_pair,
)
from geosemi import GeosemiError
from geosemi.changes import mapping
from geosemi.changes.rules import transitions
from product_support import CLOUD, write_l2a
from support import place, read_raster, write_features, write_raster

pytestmark = pytest.mark.filterwarnings("ignore::geosemi.GeosemiWarning")


def mapped(*dates, **flags):
    out = dates[0].parent / "out"
    geosemi.change(*dates, out=out, engine="local", **flags)
    return read_raster(out / "change.tif")[0]


def table(folder):
    with open(folder / "out/transitions.csv", encoding="utf-8-sig") as file:
        return {row["class"]: row for row in csv.DictReader(file)}


def test_change_is_found_under_other_light(tmp_path):
    found = mapped(*write_pair(tmp_path), polygons=True, min_area=4 * place().a ** 2)
    assert f1(found == 2) > 0.93
    hectares = float(table(tmp_path)["changed"]["area_ha"])
    assert hectares == pytest.approx((found == 2).sum() * place().a ** 2 / 1e4, rel=0.01)
    _, _, _, (values, _, areas) = pyogrio.raw.read(tmp_path / "out/change.gpkg", layer=0)
    assert areas[values == 2].sum() == pytest.approx(hectares)
    assert f1(read_raster(tmp_path / "out/magnitude.tif")[0] > 100, found == 2) > 0.99


@pytest.mark.parametrize("after", [pixels_of(COVER, 3, 0.7, 900), 2 * BEFORE, BEFORE])
def test_light_and_noise_alone_are_no_change(after, tmp_path):
    assert (mapped(*write_pair(tmp_path, after)) == 1).all()


def test_change_of_a_third_of_the_ground_is_not_taken_for_light(tmp_path):
    cleared = np.where(COVER == 2, 3, COVER)
    found = mapped(*write_pair(tmp_path, pixels_of(cleared, 3, 1.2)))
    assert (COVER == 2).mean() > 0.25
    assert f1(found == 2, COVER == 2) > 0.93


def test_an_index_is_compared_too(tmp_path):
    result = geosemi.change(*write_pair(tmp_path), index="ndvi", out=tmp_path / "out")
    assert result.metrics["bands"] == [*BANDS, "ndvi"]


def test_products_bring_their_clouds(tmp_path):
    for seed, (name, cloud) in enumerate({"a": np.s_[:0], "b": CLOUD}.items()):
        write_l2a(tmp_path / name, ("0212", "0509")[seed], cloud=cloud)
    found = mapped(tmp_path / "a", tmp_path / "b")
    assert (found[CLOUD] == 255).all()
    assert (found == 1).mean() > 0.7
    assert not (found == 2).any()


def test_pieces_leave_no_seam(tmp_path, monkeypatch):
    whole = mapped(*(dates := write_pair(tmp_path)))
    monkeypatch.setattr(mapping, "_ROWS", 32)
    monkeypatch.setattr(mapping, "_PIECE_VALUES", 1)
    assert np.array_equal(mapped(*dates), whole)


def test_what_a_date_does_not_show_is_counted(tmp_path):
    after = AFTER[:, :, :170].copy()
    after[:, 60:90, 60:100] = 0
    found = mapped(*write_pair(tmp_path, after, nodata=0))
    hidden = np.zeros_like(CHANGED)
    hidden[60:90, 60:100] = hidden[:, 170:] = True
    assert np.array_equal(found == 255, hidden)
    assert int(table(tmp_path)["not observed"]["pixels"]) == hidden.sum()


def test_a_quality_band_must_be_named(tmp_path):
    cloud = np.zeros((1, *COVER.shape), np.uint16)
    first = write_raster(tmp_path / "a.tif", np.concatenate([BEFORE, cloud]))
    cloud[0, 50:110, 40:100] = 4
    second = write_raster(tmp_path / "b.tif", np.concatenate([AFTER + 999 * cloud, cloud]))
    with pytest.raises(GeosemiError, match="--cloud-mask 5=VALUES"):
        mapped(first, second)
    found = mapped(first, second, cloud_mask="5=4")
    assert np.array_equal(found == 255, cloud[0] > 0)
    assert f1(found == 2) > 0.93


@pytest.mark.parametrize("shift", [(3, -2), (1.5, 0.7), (-40, 25)])
def test_a_shift_is_aligned(shift, tmp_path):
    dates = write_pair(tmp_path, grid=place() @ Affine.translation(*shift[::-1]))
    result = geosemi.change(*dates, out=tmp_path / "out")
    assert result.metrics["shift"] == pytest.approx(shift, abs=0.25)
    found = read_raster(tmp_path / "out/change.tif")[0]
    assert f1(found == 2, CHANGED & (found < 255)) > 0.88


@pytest.mark.parametrize(
    "after", [AFTER[:, ::-1, ::-1], ndimage.rotate(AFTER, 4, (1, 2), reshape=False, order=1)]
)
def test_what_no_shift_aligns_is_refused(after, tmp_path):
    with pytest.raises(GeosemiError, match="out of register"):
        mapped(*write_pair(tmp_path, after))


def test_dates_on_other_grids_and_in_tiles(tmp_path):
    for name, left in (("west", 0), ("east", 96)):
        grid = place() @ Affine.translation(left, 0)
        write_raster(tmp_path / f"a/{name}.tif", BEFORE[..., left : left + 96], grid, names=BANDS)
    bounds = rasterio.transform.array_bounds(*COVER.shape, place())
    grid, width, height = calculate_default_transform("EPSG:2154", "EPSG:32631", 192, 160, *bounds)
    after = np.zeros((4, height, width), np.uint16)
    crs = {"src_crs": "EPSG:2154", "dst_crs": "EPSG:32631", "resampling": Resampling.bilinear}
    reproject(AFTER[::-1].copy(), after, src_transform=place(), dst_transform=grid, **crs)
    second = write_raster(tmp_path / "b.tif", after, grid, "EPSG:32631", names=BANDS[::-1])
    assert f1(mapped(tmp_path / "a", second) == 2) > 0.9


def test_labels_choose_the_kinds_of_change(tmp_path):
    """Only what becomes bare ground counts."""
    wanted, random = CHANGED & (LATER == 3), np.random.default_rng(0)
    parts = {"loss": wanted, "stable": ~CHANGED, "stable ": CHANGED & ~wanted}
    places = np.vstack([random.permutation(np.argwhere(own))[:20] for own in parts.values()])
    kinds = {"class": np.repeat([*parts], 20).tolist()}
    labels = write_features(tmp_path / "l.gpkg", shapely.points(places[:, ::-1] + 0.5), **kinds)
    assert f1(mapped(*write_pair(tmp_path), labels=labels) == 1, wanted) > 0.9
    assert [*table(tmp_path)] == ["loss", "stable", "not observed"]


def test_oscds_masks_are_labels(tmp_path):
    for number, pixels in ((1, BEFORE), (2, AFTER)):
        for name, band in zip(("B02", "B03", "B04", "B08"), pixels, strict=True):
            write_raster(tmp_path / f"imgs_{number}_rect/{name}.tif", band, crs=None)
    picture = np.repeat(255 * CHANGED[None].astype(np.uint8), 3, 0)
    write_raster(tmp_path / "cm/cm.png", picture, crs=None, driver="PNG")
    write_raster(tmp_path / "cm/city-cm.tif", 1 + CHANGED.astype(np.uint8), crs=None)
    dates = tmp_path / "imgs_1_rect", tmp_path / "imgs_2_rect"
    for labels, value in (("cm", 2), ("cm/cm.png", 255)):
        assert f1(mapped(*dates, labels=tmp_path / labels) == value) > 0.97
        assert (table(tmp_path)["changed"]["value"], table(tmp_path)["changed"]["area_ha"]) == (
            str(value),
            "",
        )


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    (folder / "classes.csv").write_text("value,name\n1,water\n2,forest\n3,bare\n")
    data = write_raster(folder / "a.tif", BEFORE, names=BANDS)
    given = {
        "labels": write_raster(folder / "m.tif", COVER.astype("u1")),
        "classes": folder / "classes.csv",
    }
    return geosemi.train("segment", data=data, **given, method="forest", out=folder / "run").out


@pytest.mark.parametrize("is_reversed", [False, True])
def test_a_model_gives_transitions(model, is_reversed, tmp_path):
    first, second = (LATER, COVER) if is_reversed else (COVER, LATER)
    dates = [
        write_raster(tmp_path / f"{n}.tif", p, names=BANDS)
        for n, p in enumerate((BEFORE, 9 * AFTER))
    ]
    found = mapped(*dates[:: -1 if is_reversed else 1], model=model)
    assert (found == 100 * first + second).mean() > 0.98
    assert f1(found // 100 != found % 100) > 0.95
    assert table(tmp_path)["forest, unchanged"]["to"] == "forest"


def test_a_models_doubt_is_no_change_where_the_radiometry_has_none():
    before, after = np.log([[[[0.8] * 2], [[0.2] * 2]], [[[0.1] * 2], [[0.9] * 2]]])
    assert transitions(before, after, np.array([[0.3, 2]])).tolist() == [[3, 1]]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"labels": "a", "model": "b"}, "Give one"),
        ({"class_field": "a"}, "goes with --labels"),
        ({"step": 3}, "no setting step"),
    ],
)
def test_flags_that_do_not_go_together(flags, cause, tmp_path):
    with pytest.raises(GeosemiError, match=cause):
        mapped(*write_pair(tmp_path), **flags)


def test_wrong_inputs_are_refused_and_results_kept(tmp_path):
    first, second = write_pair(tmp_path)
    far = write_raster(
        tmp_path / "far.tif", AFTER, place() @ Affine.translation(999, 0), names=BANDS
    )
    other = write_raster(tmp_path / "other.tif", AFTER, names=BANDS)
    mapped(first, second)
    for dates, cause in (
        ((second, first), "earlier date first"),
        ((first, far), "share no ground"),
        ((first, other), "is of other imagery"),
    ):
        with pytest.raises(GeosemiError, match=cause):
            mapped(*dates)
