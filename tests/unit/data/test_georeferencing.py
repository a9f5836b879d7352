"""Labels land on the right pixels in local CRSs, across CRSs and at the antimeridian."""

import numpy as np
import pytest
import shapely
from affine import Affine
from rasterio import warp

from datasets_ingest.errors import GeosemiError, GeosemiWarning
from support import (
    around,
    burnt,
    ingest_here,
    make_scene,
    place,
    read_classes,
    write_features,
    write_raster,
    write_scene,
)

LOCAL = 'LOCAL_CS["Site grid",UNIT["metre",1]]'
FIJI = "EPSG:32760"
WEST, EAST = shapely.box(4, 10, 30, 70), shapely.box(60, 20, 90, 50)
IMAGE, MASK = make_scene()


@pytest.mark.parametrize(("image_crs", "mask_crs"), [("EPSG:2154", LOCAL), (LOCAL, "EPSG:2154")])
def test_a_crs_that_cannot_be_transformed_counts_as_none(tmp_path, image_crs, mask_crs):
    write_raster(tmp_path / "d/images/a.tif", IMAGE, crs=image_crs)
    write_raster(tmp_path / "d/masks/a.tif", MASK, crs=mask_crs)
    assert np.array_equal(read_classes(ingest_here(tmp_path / "d")), MASK)


def test_an_image_in_a_local_crs_takes_that_of_its_polygons_and_says_so(tmp_path):
    write_raster(tmp_path / "d/images/a.tif", IMAGE, crs=LOCAL)
    write_features(tmp_path / "d/masks/a.gpkg", [WEST, EAST], label=[1, 2])
    store = ingest_here(tmp_path / "d", outside_polygons="unlabelled")
    assert np.array_equal(read_classes(store), burnt(-1, (WEST, 1), (EAST, 2)))
    (warning,) = store.manifest.tiles[0].warnings
    assert "Site grid" in warning
    assert "EPSG:2154" in warning


@pytest.mark.parametrize("longitude", [180, 179.99, -179.99])
def test_polygons_in_degrees_beside_and_across_the_antimeridian(tmp_path, longitude):
    grid, across = around(longitude, -17, FIJI, 10), shapely.box(35, 2, 58, 15)
    write_raster(tmp_path / "d/images/a.tif", IMAGE, grid, FIJI)
    file, shapes = tmp_path / "d/masks/all.geojson", [WEST, EAST, across]
    write_features(file, shapes, "EPSG:4326", grid=(grid, FIJI), label=[1, 2, 3])
    labels = read_classes(ingest_here(tmp_path / "d", outside_polygons="unlabelled"))
    assert np.array_equal(labels, burnt(-1, (WEST, 1), (EAST, 2), (across, 3)))


@pytest.mark.parametrize("west", [179.98, -180])
def test_a_mask_that_ends_at_the_antimeridian_labels_its_half(tmp_path, west):
    grid, degrees = around(180, -17, FIJI, 10), Affine(1e-4, 0, west, 0, -1e-4, -16.99)
    values = make_scene(shape=(200, 200))[1]
    write_raster(tmp_path / "d/images/a.tif", IMAGE, grid, FIJI)
    write_raster(tmp_path / "d/masks/a.tif", values, degrees, "EPSG:4326")
    rows, columns = np.indices(MASK.shape).reshape(2, -1) + 0.5
    centres = np.array(warp.transform(FIJI, "EPSG:4326", *(grid @ (columns, rows))))
    x, y = np.floor(~degrees @ centres).astype(int)
    inside = (x >= 0) & (x < 200)
    assert inside.mean() == pytest.approx(0.5, abs=0.01)
    expected = np.where(inside, values[y, x * inside].astype(int), -1)
    assert (read_classes(ingest_here(tmp_path / "d")).ravel() == expected).mean() > 0.995


def test_resolution_is_in_metres_on_the_ground(tmp_path):
    for seed, (crs, size) in enumerate([("EPSG:32633", 5), ("EPSG:3857", 10)]):
        for kind, pixels in zip(("images", "masks"), make_scene(seed), strict=True):
            grid = around(15 + seed, 60, crs, size)
            write_raster(tmp_path / f"d/{kind}/{seed}.tif", pixels, grid, crs)
    for tile in ingest_here(tmp_path / "d").manifest.tiles:
        assert tile.resolution == pytest.approx(5, rel=0.01)
        assert (tile.resampled_from, tile.height, tile.width) == (None, 80, 96)

    for kind, pixels in (("images", IMAGE), ("masks", MASK)):
        grid = around(30, 0, "EPSG:4326", 1e-4)
        write_raster(tmp_path / f"degrees/{kind}/a.tif", pixels, grid, "EPSG:4326")
    assert ingest_here(tmp_path / "degrees").manifest.resolution == pytest.approx(11.1, rel=0.01)


@pytest.mark.parametrize("sites", [2, 6])
def test_ground_that_is_imaged_in_two_crss_is_in_one_split(tmp_path, sites):
    for site in range(sites):
        for crs in ("EPSG:32633", "EPSG:32634"):
            grid = around(18, 50 + site, crs, 10)
            for kind, pixels in zip(("images", "masks"), make_scene(site), strict=True):
                write_raster(tmp_path / f"d/{kind}/{site}-{crs[-2:]}.tif", pixels, grid, crs)
    manifest, ground = ingest_here(tmp_path / "d").manifest, {}
    for area in manifest.areas:
        tile, (top, left, bottom, right) = manifest.tiles[area.tile], area.box
        corners = shapely.get_coordinates(shapely.box(left, top, right, bottom)).T
        placed = warp.transform(tile.crs, "EPSG:3035", *(Affine(*tile.transform) @ corners))
        ground.setdefault(area.split, []).append(shapely.Polygon(np.array(placed).T))
    train, val, test = (shapely.union_all(ground[split]) for split in ("labeled", "val", "test"))
    assert max((train & val).area, (train & test).area, (val & test).area) < 100  # one pixel


@pytest.mark.parametrize("given", [False, True])
def test_one_label_raster_labels_every_image_under_it(tmp_path, given):
    image, mask = make_scene(shape=(80, 192))
    for left in (0, 96):
        grid = place() @ Affine.translation(left, 0)
        write_raster(tmp_path / f"d/images/part-{left}.tif", image[..., left : left + 96], grid)
    write_scene(tmp_path / "d", "zone", 1, masked=False)
    file = write_raster(tmp_path / ("cover.tif" if given else "d/masks/cover.tif"), mask)
    store = ingest_here(tmp_path / "d", labels=str(file) if given else None)
    assert np.array_equal(np.hstack([read_classes(store, 0), read_classes(store, 1)]), mask)
    assert [area.tile for area in store.manifest.split("unlabeled")] == [2]


def test_labels_in_another_crs_than_they_state_are_explained_and_can_be_corrected(tmp_path):
    write_scene(tmp_path / "d", "a", masked=False)
    file = write_features(tmp_path / "x.shp", [WEST, EAST], "EPSG:3035", label=[1, 2])
    file.with_suffix(".prj").unlink()
    options = {"labels": str(file), "outside_polygons": "unlabelled"}
    with (
        pytest.warns(GeosemiWarning, match=r"x\.shp states no CRS"),
        pytest.raises(GeosemiError, match=r"no feature of .*x\.shp.*--labels-crs"),
    ):
        ingest_here(tmp_path / "d", **options)
    store = ingest_here(tmp_path / "d", labels_crs="EPSG:3035", **options)
    assert np.array_equal(read_classes(store), burnt(-1, (WEST, 1), (EAST, 2)))
