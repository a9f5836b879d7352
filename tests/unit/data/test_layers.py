"""Further layers, indices, and bands with gaps of their own."""

import numpy as np
import pytest
from rasterio import Affine
from rasterio.warp import transform

import geosemi
from datasets_ingest.errors import GeosemiError, GeosemiWarning
from datasets_ingest.stores.scene_summary import summarise
from datasets_ingest.stores.scenes import open_store
from support import read_raster, read_tile, write_raster

GRID = Affine(10, 0, 700_000, 0, -10, 6_600_000)
TRUTH = np.tile(np.repeat(np.uint8([1, 2]), 32), (64, 1))  # the high ground is in the east


def scene(folder, bands=3, dtype="uint8", **profile):
    pixels = np.random.default_rng(0).integers(50, 99, (bands, 64, 64)).astype(dtype)
    write_raster(folder / "d/a.tif", pixels, GRID, **profile)
    write_raster(folder / "d/a_mask.tif", TRUTH, GRID)
    return pixels


def dem(path, hole=np.s_[:0]):
    """A ramp of 1 in 2 towards the east, in degrees."""
    (west,), (north,) = transform("EPSG:2154", "EPSG:4326", [GRID.c - 200], [GRID.f + 200])
    grid = Affine(2e-4, 0, west, 0, -2e-4, north)
    lon, lat = grid @ np.meshgrid(np.arange(80) + 0.5, np.arange(60) + 0.5)
    east = np.array(transform("EPSG:4326", "EPSG:2154", lon.ravel(), lat.ravel())[0]) - GRID.c
    heights = (east / 2).reshape(60, 80).astype(np.float32)
    heights[hole] = -9999
    return write_raster(path, heights, grid, "EPSG:4326", nodata=-9999)


def ingest(folder, **flags):
    return open_store(geosemi.ingest(folder / "d", folder / "store", engine="local", **flags))


def test_a_layer_in_another_crs_and_its_slope(tmp_path):
    pixels = scene(tmp_path)
    store = ingest(tmp_path, layer={"dem": dem(tmp_path / "d/srtm.tif")}, index="slope")
    assert store.manifest.bands.names == ("red", "green", "blue", "dem", "slope")
    stored = read_tile(store)[0]
    assert (stored[:3] == pixels).all()
    np.testing.assert_allclose(stored[3], np.tile(5 * np.arange(64) + 2.5, (64, 1)), atol=0.5)
    np.testing.assert_allclose(stored[4], np.degrees(np.arctan(0.5)), atol=0.5)


def test_a_hole_in_a_layer_voids_no_pixel(tmp_path):
    scene(tmp_path)
    store = ingest(tmp_path, layer=f"dem={dem(tmp_path / 'dem.tif', np.s_[20:30, 20:30])}")
    assert store.manifest.valid_pixels == 64 * 64
    assert read_tile(store)[0][3].min() > 0
    assert "of dem are filled" in summarise(store.manifest)


def test_a_dem_beside_a_scene_is_told_where_it_goes(tmp_path):
    scene(tmp_path)
    dem(tmp_path / "d/dem.tif")
    with pytest.raises(GeosemiError, match="--layer NAME=FILE"):
        ingest(tmp_path)


def test_predict_asks_for_the_models_layers(tmp_path):
    scene(tmp_path)
    layer = [f"dem={dem(tmp_path / 'dem.tif')}"]
    flags = {"method": "forest", "trees": 8, "refit": True}
    run = geosemi.train("segment", data=tmp_path / "d", layer=layer, **flags).out
    image, out = tmp_path / "d/a.tif", tmp_path / "maps"
    with pytest.raises(GeosemiError, match="Give --layer dem=FILE"):
        geosemi.predict(run, image, out=out)
    with pytest.raises(GeosemiError, match=r"The layer dem lacks about \d\d%"):
        geosemi.predict(run, image, out=out, layer={"dem": dem(tmp_path / "p.tif", np.s_[15:])})
    with pytest.raises(GeosemiError, match="not trained with --layer soil"):
        geosemi.predict(run, image, out=out, layer=[*layer, f"soil={tmp_path / 'dem.tif'}"])
    geosemi.main(["predict", run, str(image), "--out", str(out), "--layer", *layer])
    assert (read_raster(out / "a.tif") == TRUTH).mean() > 0.97


def test_an_index_names_the_band_that_it_lacks(tmp_path):
    scene(tmp_path)
    with pytest.raises(GeosemiError, match="ndvi needs the band nir"):
        ingest(tmp_path, index="ndvi")


def test_an_index_that_the_imagery_has_is_taken_from_it(tmp_path):
    pixels = scene(tmp_path, 4, "int16", names=("green", "red", "nir", "NDVI"))
    store = ingest(tmp_path, index="ndvi,ndwi")
    assert store.manifest.bands.names == ("green", "red", "nir", "NDVI", "ndwi")
    assert (read_tile(store)[0][3] == pixels[3]).all()


def test_empty_bands_are_left_out_in_training_and_mapping(tmp_path):
    pixels = scene(tmp_path, 8, "int16")
    pixels[3:5], pixels[0] = -32768, 100 * TRUTH
    write_raster(tmp_path / "d/a.tif", pixels, GRID, nodata=-32768)
    with pytest.warns(GeosemiWarning, match="no value in band 4, band 5"):
        run = geosemi.train("segment", data=tmp_path / "d", method="forest", trees=8).out
    assert len(geosemi.load_model(run).card.bands.names) == 6
    (uri,) = geosemi.predict(run, tmp_path / "d/a.tif", out=tmp_path / "maps")
    assert (read_raster(uri) == TRUTH).mean() > 0.97


@pytest.mark.parametrize(("columns", "valid"), [(20, 64 * 64), (1, 64 * 63)])
def test_one_bands_gap_is_filled_unless_it_is_a_sliver(tmp_path, columns, valid):
    pixels = scene(tmp_path, 12, "float32")
    pixels[11, :, :columns] = np.nan
    write_raster(tmp_path / "d/a.tif", pixels, GRID)
    assert ingest(tmp_path).manifest.valid_pixels == valid


def test_a_cloud_band_masks_one_scene_and_is_no_band(tmp_path):
    pixels = scene(tmp_path, 4, "uint16")
    pixels[3], pixels[3, :10], pixels[3, 10:20] = 0, 4, 1
    write_raster(tmp_path / "d/a.tif", pixels, GRID)
    manifest = ingest(tmp_path, cloud_mask="4=2,4").manifest
    assert (manifest.valid_pixels, manifest.tiles[0].masked_pixels) == (54 * 64, 10 * 64)
    assert (len(manifest.bands.names), manifest.bands.dtype) == (3, "uint16")


def test_a_model_of_a_tiny_image_accepts_that_image(tmp_path):
    pixels = np.random.default_rng(0).normal(5, 1, (12, 27, 32)).astype(np.float32)
    image = write_raster(tmp_path / "d/a.tif", pixels + TRUTH[:27, 16:48], GRID)
    write_raster(tmp_path / "d/a_mask.tif", TRUTH[:27, 16:48], GRID)
    run = geosemi.train("segment", data=tmp_path / "d", method="forest", trees=2).out
    assert geosemi.predict(run, image, out=tmp_path / "maps")
