"""Maps without seams, mosaics, specks, polygons and the dissimilarity layer."""

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import shapely
from affine import Affine
from rasterio.features import rasterize
from scipy import ndimage

import geosemi
from datasets_ingest.rasters.ground import Grid
from datasets_ingest.schema.geometry import Box
from geosemi.inference.outputs import polygons
from support import around, make_model, make_scene, place, read_raster, write_features, write_raster

QUARTERS = [Box(0, 0, 70, 50), Box(0, 50, 70, 130), Box(70, 0, 150, 50), Box(70, 50, 150, 130)]


@pytest.fixture
def predict(tmp_path):
    make_model().save(str(tmp_path / "model"))
    pixels = make_scene(shape=(150, 130))[0]
    write_raster(tmp_path / "whole/a.tif", pixels)
    for number, box in enumerate(QUARTERS):
        corner = place() @ Affine.translation(box.left, box.top)
        write_raster(
            tmp_path / f"cut/{number}.tif", pixels[:, *box.within(Box(0, 0, 150, 130))], corner
        )

    def run(name, **settings):
        geosemi.predict(
            tmp_path / "model", tmp_path / name, out=tmp_path / f"{name}-maps", **settings
        )
        return tmp_path / f"{name}-maps"

    return run


@pytest.mark.parametrize("settings", [{}, {"min_area": 2}])
def test_a_scene_cut_into_four_gives_the_map_of_the_whole(predict, tmp_path, settings):
    whole, cut = predict("whole", **settings), predict("cut", mosaic=True, **settings)
    with rasterio.open(cut / "mosaic.vrt") as mosaic, rasterio.open(whole / "a.tif") as single:
        assert (mosaic.transform, mosaic.nodata) == (single.transform, single.nodata)
        assert mosaic.colormap(1)[2] == single.colormap(1)[2]
        assert (mosaic.read() == single.read()).mean() >= (0.995 if settings else 1)
    (alone,) = geosemi.predict(
        tmp_path / "model", tmp_path / "cut/3.tif", out=tmp_path / "alone", **settings
    )
    assert (read_raster(alone) == read_raster(cut / "3.tif")).mean() < 0.99


def test_another_date_of_the_same_ground_is_no_context(predict, tmp_path):
    write_raster(tmp_path / "whole/b.tif", make_scene(5, shape=(150, 130))[0])
    expected = make_model().predict(read_raster(tmp_path / "whole/b.tif"))
    assert np.array_equal(read_raster(predict("whole") / "b.tif")[0], expected)


def test_a_mosaic_warps_maps_in_another_crs(predict, tmp_path):
    for name, longitude, crs in (("a", 5.99, "EPSG:32631"), ("b", 6.01, "EPSG:32632")):
        write_raster(
            tmp_path / f"zones/{name}.tif", make_scene()[0], around(longitude, 45, crs, 10), crs
        )
    moved = predict("zones", mosaic=True, allow_mismatch=True).rename(tmp_path / "moved")
    assert (read_raster(moved / "mosaic.vrt") != 255).sum() == pytest.approx(2 * 80 * 96, rel=0.02)


def test_specks_go_and_polygons_give_the_map_back(predict):
    before = read_raster(predict("whole") / "a.tif")[0]
    after = read_raster((folder := predict("whole", min_area=5, polygons=True)) / "a.tif")[0]

    def smallest(values):
        return min(
            np.bincount(ndimage.label(values == v)[0].ravel())[1:].min() for v in np.unique(values)
        )

    assert smallest(before) < 20 <= smallest(after)
    _, _, blobs, (values, names, hectares) = pyogrio.raw.read(folder / "a.gpkg", layer="land_cover")
    shapes = shapely.from_wkb(blobs)
    assert np.array_equal(
        rasterize(zip(shapes, values, strict=True), after.shape, transform=place()), after
    )
    assert hectares == pytest.approx(shapely.area(shapes) / 10_000, rel=0.003)
    assert set(names) == {f"class {value}" for value in np.unique(after)}


@pytest.mark.parametrize("seed", range(4))
def test_polygons_are_whole_and_valid_across_strips(monkeypatch, seed):
    monkeypatch.setattr(polygons, "_STRIP_PIXELS", 40 * 5)
    indices = np.random.default_rng(seed).choice(
        np.array([0, 1, 255], np.uint8), (37, 40), p=[0.7, 0.25, 0.05]
    )
    grid = Grid(None, Affine.scale(2), Box(0, 0, 37, 40))
    shapes, classes, areas = map(np.concatenate, zip(*polygons.trace(indices, grid), strict=True))
    assert len(shapes) == sum(ndimage.label(indices == index)[1] for index in (0, 1))
    assert shapely.is_valid(shapes).all()
    assert areas == pytest.approx(4 * shapely.area(shapes))
    assert np.array_equal(
        rasterize(zip(shapes, classes, strict=True), indices.shape, fill=255), indices
    )


def test_a_users_own_geopackage_is_not_overwritten(predict, tmp_path):
    write_features(tmp_path / "whole-maps/a.gpkg", [shapely.Point(1, 1)], label=[1])
    with pytest.raises(geosemi.GeosemiError, match=r"a\.gpkg would overwrite"):
        predict("whole", polygons=True)
