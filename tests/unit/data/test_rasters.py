import numpy as np
import pytest
import rasterio
from affine import Affine
from rasterio.enums import Resampling
from rasterio.warp import reproject
from rasterio.warp import transform as transform_points

from datasets_ingest.errors import GeosemiError
from datasets_ingest.labels.masks import open_mask
from datasets_ingest.rasters.imagery import open_image
from datasets_ingest.rasters.warp import Warper, blank
from datasets_ingest.schema.geometry import Box
from support import REAL_DATA, make_scene, needs_real_data, place, write_raster


def read_all(path):
    with open_image(str(path)) as image:
        return image.read(image.box)


def test_a_fourth_band_that_gdal_calls_alpha_is_data_unless_it_looks_like_transparency(tmp_path):
    image, _ = make_scene(bands=4)
    with rasterio.open(write_raster(tmp_path / "rgbn.tif", image)) as file:
        assert file.colorinterp[3].name == "alpha"
    pixels, valid = read_all(tmp_path / "rgbn.tif")
    assert np.array_equal(pixels, image)
    assert valid.all()

    image[3] = 255
    image[3, :10] = 0
    pixels, valid = read_all(write_raster(tmp_path / "rgba.tif", image))
    assert np.array_equal(pixels, image[:3])
    assert np.array_equal(valid, image[3] > 0)


@pytest.mark.parametrize(
    ("dtype", "nodata", "fill", "one_band_is_enough"),
    [
        ("uint8", 0, 0, False),
        ("uint8", 255, 255, False),
        ("int16", -9999, -9999, True),
        ("float32", None, np.nan, True),
        ("float32", None, np.inf, True),
        ("float32", None, -3.4e38, True),
    ],
)
def test_nodata(tmp_path, dtype, nodata, fill, one_band_is_enough):
    image, _ = make_scene(dtype=dtype)
    image[:, 0, 0] = image[1, 0, 1] = fill
    _, valid = read_all(write_raster(tmp_path / "a.tif", image, nodata=nodata))
    assert np.argwhere(~valid).tolist() == ([[0, 0], [0, 1]] if one_band_is_enough else [[0, 0]])


@needs_real_data
@pytest.mark.parametrize(
    ("name", "bands", "all_valid"),
    [
        ("RGB.byte.tif", 3, False),
        ("RGBA.uint16.tif", 3, False),
        ("s2_TCI.jp2", 3, True),
        ("flair_crop.jpg", 3, True),
        ("float_nan.tif", 1, False),
        ("float_raster_with_nodata.tif", 1, False),
    ],
)
def test_real_files_have_the_valid_pixels_that_gdal_finds(name, bands, all_valid):
    pixels, valid = read_all(REAL_DATA / "rasters" / name)
    assert (len(pixels), valid.all()) == (bands, all_valid)
    with rasterio.open(REAL_DATA / "rasters" / name) as file:
        assert np.array_equal(valid, file.dataset_mask() > 0)


def read_mask(tmp_path, mask, **profile):
    image = write_raster(tmp_path / "image.tif", make_scene()[0])
    path = write_raster(tmp_path / "mask.tif", mask, **profile)
    with open_image(str(image)) as opened, open_mask(str(path), opened) as reader:
        return np.block([[reader.read(box)] for box in opened.box.cut(30, 1000)])


def test_a_shifted_mask_is_placed_by_its_georeferencing(tmp_path):
    mask = make_scene(values=(0, 1, 2))[1]
    values = read_mask(tmp_path, mask, transform=place() @ Affine.translation(10, 40))
    assert np.array_equal(values[40:, 10:], mask[:-40, :-10])
    assert (values[:40] == -1).all()
    assert (values[:, :10] == -1).all()


def test_a_coarser_mask_is_enlarged(tmp_path):
    mask = make_scene()[1]
    assert np.array_equal(read_mask(tmp_path, mask[::4, ::4], transform=place(0, 2)), mask)


def test_a_mask_in_another_crs_is_reprojected(tmp_path):
    (x,), (y,) = transform_points("EPSG:2154", "EPSG:3035", *([v] for v in place() @ (48, 40)))
    halves = np.repeat([[1] * 100 + [2] * 100], 200, axis=0).astype("uint8")
    values = read_mask(
        tmp_path, halves, crs="EPSG:3035", transform=Affine(1, 0, x - 100, 0, -1, y + 100)
    )
    assert (values[:, :40] == 1).all()
    assert (values[:, 56:] == 2).all()


def test_float_masks_hold_whole_numbers_or_nothing(tmp_path):
    mask = make_scene()[1].astype("float32")
    mask[0, :2] = np.nan, -9999
    assert np.array_equal(read_mask(tmp_path, mask), np.where(mask > 0, mask, -1))
    mask[5, 5] = 1.5
    with pytest.raises(GeosemiError, match=r"mask\.tif holds 1\.5"):
        read_mask(tmp_path, mask)


def test_a_mask_without_georeferencing_must_have_its_images_size(tmp_path):
    mask = make_scene()[1]
    assert np.array_equal(read_mask(tmp_path, mask, crs=None), mask)
    with pytest.raises(GeosemiError, match=r"mask\.tif is 96 x 79 px"):
        read_mask(tmp_path, mask[1:], crs=None)


@pytest.mark.parametrize("factor", [2, 3, 6])
@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize("how", [Resampling.nearest, Resampling.bilinear])
def test_a_coarser_band_is_enlarged_as_gdal_would_without_its_warper(
    factor, gaps, how, monkeypatch
):
    random, crs = np.random.default_rng(0), rasterio.CRS.from_epsg(32631)
    values = random.integers(0, 10_000, (2, 9, 11)).astype(np.float32)
    values[:, random.random((9, 11)) < gaps] = np.nan
    fine = blank(crs, Affine(10, 0, 5e5, 0, -10, 5e6), 9 * factor, 11 * factor)
    coarse = blank(crs, fine.transform @ Affine.scale(factor), 9, 11)
    expected, whole = np.full((2, *fine.shape), np.nan, np.float32), Box(0, 0, *fine.shape)
    places = {"src_transform": coarse.transform, "dst_transform": fine.transform}
    reproject(
        values,
        expected,
        src_crs=crs,
        dst_crs=crs,
        src_nodata=np.nan,
        dst_nodata=np.nan,
        resampling=how,
        **places,
    )

    monkeypatch.delattr(Warper, "_reproject")
    warper = Warper("coarse", coarse, "fine", fine, fine)
    for box in (whole, *whole.cut(7, 5)):
        target = np.empty((2, box.height, box.width), np.float32)
        warper.fill(target, box, lambda part: values[:, *part.within(whole)], np.nan, how)
        np.testing.assert_allclose(target, expected[:, *box.within(whole)], rtol=1e-6)
