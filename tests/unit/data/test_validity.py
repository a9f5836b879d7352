"""Which pixels count: alpha, nodata by band, fill values, orientation, sidecars and soft edges."""

from concurrent.futures import ThreadPoolExecutor
from threading import Event

import numpy as np
import pytest
import rasterio
from PIL import Image, ImageFilter, ImageOps
from rasterio.enums import ColorInterp

from datasets_ingest.errors import GeosemiError, GeosemiWarning
from datasets_ingest.ingest.scenes import ingest_scenes, plan_ingest
from datasets_ingest.layouts import scan
from support import (
    ingest_here,
    make_scene,
    place,
    read_classes,
    read_tile,
    write_raster,
    write_scene,
)

IMAGE, MASK = make_scene()


@pytest.fixture
def root(tmp_path):
    write_raster(tmp_path / "d/masks/a.tif", MASK)
    (tmp_path / "d/images").mkdir()
    return tmp_path / "d"


def assert_valid_below(store, row, pixels):
    """The rows above `row` are in no statistic and have no label."""
    assert store.manifest.valid_pixels == MASK[row:].size
    assert store.manifest.bands.mean == pytest.approx(pixels[:, row:].mean((1, 2)), rel=1e-4)
    assert np.array_equal(read_tile(store)[0][:, row:], pixels[:, row:])
    assert np.array_equal(read_classes(store)[row:], MASK[row:])
    assert (read_classes(store)[:row] == -1).all()


def write_vrt(path, *bands):
    """Each band is a source file, its type and its nodata value."""
    elements = "".join(
        f'<VRTRasterBand band="{number}" dataType="{kind}"><NoDataValue>{nodata}</NoDataValue>'
        f"<SimpleSource><SourceFilename>{file}</SourceFilename></SimpleSource></VRTRasterBand>"
        for number, (file, kind, nodata) in enumerate(bands, 1)
    )
    path.write_text(
        '<VRTDataset rasterYSize="80" rasterXSize="96"><SRS>EPSG:2154</SRS>'
        f"<GeoTransform>{str(place().to_gdal())[1:-1]}</GeoTransform>{elements}</VRTDataset>"
    )


@pytest.mark.parametrize(
    ("dtype", "opaque"), [("int16", 32767), ("uint16", 65535), ("uint16", 255), ("float32", 1)]
)
def test_an_alpha_band_of_any_range(root, dtype, opaque):
    pixels = np.vstack([IMAGE, np.full((1, 80, 96), opaque)]).astype(dtype)
    pixels[3, :20] = 0
    with rasterio.open(write_raster(root / "images/a.tif", pixels), "r+") as file:
        file.colorinterp = [*file.colorinterp[:3], ColorInterp.alpha]
    assert_valid_below(ingest_here(root), 20, pixels[:3])


@pytest.mark.parametrize("first_type", ["UInt16", "Float32"])
def test_each_band_of_a_vrt_has_its_own_type_and_nodata(root, tmp_path, first_type):
    red, slope = IMAGE[0].astype("uint16"), IMAGE[1] / np.float32(7)
    red[:10], slope[10:20] = 65535, -1
    write_vrt(
        root / "images/a.vrt",
        (write_raster(tmp_path / "red.tif", red), first_type, 65535),
        (write_raster(tmp_path / "slope.tif", slope), "Float32", -1),
    )
    assert_valid_below(ingest_here(root), 20, np.stack([red, slope]))


@pytest.mark.parametrize(("dtype", "fill"), [("float32", -9999), ("int16", -32768)])
def test_a_usual_fill_value_needs_no_tag(root, dtype, fill):
    pixels = IMAGE.astype(dtype)
    pixels[1, :30] = fill
    write_raster(root / "images/a.tif", pixels)
    assert_valid_below(ingest_here(root), 30, pixels)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_photograph_is_read_as_viewers_show_it(tmp_path, orientation):
    (exif := Image.Exif())[0x0112] = orientation
    Image.fromarray(IMAGE.transpose(1, 2, 0)).save(tmp_path / "a.jpg", exif=exif, subsampling=0)
    shown = np.asarray(ImageOps.exif_transpose(Image.open(tmp_path / "a.jpg"))).transpose(2, 0, 1)
    mask = make_scene(shape=shown.shape[1:])[1]
    Image.fromarray(mask).save(tmp_path / "a_mask.png")
    store = ingest_here(tmp_path, tmp_path / "store")
    assert np.abs(read_tile(store)[0] - shown.astype(int)).max() <= 3  # two JPEG decoders
    assert np.array_equal(read_classes(store), mask)


@pytest.mark.parametrize("extension", ["dat", "bsq", "img"])
def test_envi_files(tmp_path, extension):
    write_raster(tmp_path / f"d/images/a.{extension}", IMAGE, driver="ENVI")
    write_raster(tmp_path / f"d/masks/a.{extension}", MASK, driver="ENVI")
    assert_valid_below(ingest_here(tmp_path / "d"), 0, IMAGE)


def test_a_new_sidecar_causes_a_new_ingest(root):
    pixels = IMAGE.copy()
    pixels[:, :16] = 1
    write_raster(root / "images/a.tif", pixels)
    assert_valid_below(ingest_here(root), 0, pixels)
    bands = (
        f'<PAMRasterBand band="{b}"><NoDataValue>1</NoDataValue></PAMRasterBand>' for b in "123"
    )
    (root / "images/a.tif.aux.xml").write_text(f"<PAMDataset>{''.join(bands)}</PAMDataset>")
    assert_valid_below(ingest_here(root), 16, pixels)


def test_a_changed_world_file_causes_a_new_ingest(root):
    write_raster(root / "images/a.png", IMAGE, crs=None, driver="PNG")
    write_raster(root / "masks/a.tif", MASK, crs=None)
    for west in (100, 2000):
        (root / "images/a.pgw").write_text(f"2\n0\n0\n-2\n{west + 1}\n499\n")
        assert ingest_here(root).manifest.tiles[0].transform == (2, 0, west, 0, -2, 500)


def test_a_changed_source_of_a_vrt_causes_a_new_ingest(root, tmp_path):
    write_vrt(root / "images/a.vrt", (tmp_path / "band.tif", "Byte", 0))
    for pixels in (IMAGE[:1], IMAGE[1:2]):
        write_raster(tmp_path / "band.tif", pixels)
        assert_valid_below(ingest_here(root), 0, pixels)


def test_a_second_ingest_waits_for_the_first_and_writes_nothing_again(tmp_path):
    for seed in range(3):
        write_scene(tmp_path / "d", f"t{seed}", seed)
    plan, written, entered = (
        plan_ingest(scan(str(tmp_path / "d")), str(tmp_path / "s")),
        [],
        Event(),
    )

    def noting(function, jobs):
        written.extend(jobs)
        entered.set()
        return map(function, jobs)

    def with_a_rival(function, jobs):
        rivals.append(pool.submit(ingest_scenes, plan, noting))
        assert not entered.wait(0.5)
        return map(function, jobs)

    with ThreadPoolExecutor(1) as pool:
        rivals = []
        store = ingest_scenes(plan, with_a_rival)
    assert rivals[0].result().manifest == store.manifest
    assert written == []


@pytest.mark.parametrize("name", ["blurred.png", "lossy.jpg"])
def test_a_soft_edged_or_lossy_mask_has_two_classes(tmp_path, name):
    rows, columns = np.ogrid[:80, :96]
    sharp = np.where(np.hypot(rows - 35, columns - 50) < 28, 255, 0).astype("uint8")
    picture = Image.fromarray(sharp).filter(ImageFilter.GaussianBlur(name.endswith("png")))
    write_raster(tmp_path / f"d/images/{name[:-4]}.tif", IMAGE, crs=None)
    (tmp_path / "d/masks").mkdir()
    picture.save(tmp_path / "d/masks" / name)
    with pytest.warns(GeosemiWarning, match=f"{name} have smoothed edges or JPEG noise"):
        store = ingest_here(tmp_path / "d")
    assert store.manifest.legend.values == [0, 255]
    assert (read_classes(store) == sharp).mean() > 0.998


def test_a_jpeg_mask_of_close_values_is_refused(root):
    write_raster(root / "images/a.tif", IMAGE)
    (root / "masks/a.tif").unlink()
    Image.fromarray(MASK * 5).rotate(20).save(root / "masks/a.jpg")
    with pytest.raises(GeosemiError, match=r"a\.jpg is a JPEG, whose noise has mixed up"):
        ingest_here(root)
