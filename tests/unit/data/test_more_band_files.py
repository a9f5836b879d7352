"""Band files beside further layers, HLS, Landsat's Collection 1, and tables from the field."""

import numpy as np
import pytest

from datasets_ingest.labels.point_tables import read_point_table
from datasets_ingest.storage import uris
from support import ingest_here, read_tile, write_raster


def ingest(folder, pattern, bands):
    for name, pixels in bands.items():
        plane = np.broadcast_to(pixels, (32, 32)).astype(np.asarray(pixels).dtype)
        write_raster(folder / "d/unlabeled" / pattern.format(name), plane)
    return ingest_here(folder / "d")


@pytest.mark.parametrize(
    ("pattern", "names"),
    [
        ("S2_{}.tif", ("B04", "B08", "NDBI", "NDWI")),
        ("{}.tif", ("B02", "B03", "B04", "dem")),
        ("field_reflectance_{}.tif", ("blue", "green", "red", "nir", "red edge")),
    ],
)
def test_further_files_of_the_ground_join_the_band_files(tmp_path, pattern, names):
    store = ingest(tmp_path, pattern, {name: np.float32(n + 1) for n, name in enumerate(names)})
    assert len(store.manifest.tiles) == 1
    assert store.manifest.bands.names == tuple(name.replace(" ", "_") for name in names)
    assert read_tile(store)[0][:, 0, 0].tolist() == [*range(1, len(names) + 1)]
    assert not store.manifest.skipped


def test_hls_of_both_sensors_has_the_harmonised_bands_and_no_cloud(tmp_path):
    quality = np.full((32, 32), 64, np.uint8)
    quality[:8] |= 2
    s30 = {"B04": 400, "B05": 9, "B08": 9, "B8A": 3000, "B11": 2000, "SZA": 9}
    l30 = {"B04": 400, "B05": 3000, "B06": 2000, "B10": 9}
    for sensor, bands in (("S30", s30), ("L30", l30)):
        layers = {name: np.int16(value) for name, value in bands.items()} | {"Fmask": quality}
        store = ingest(tmp_path, f"HLS.{sensor}.T31TEK.2023180T103629.v2.0.{{}}.tif", layers)
    assert [tile.valid_pixels for tile in store.manifest.tiles] == [24 * 32] * 2
    for tile in (0, 1):
        np.testing.assert_allclose(read_tile(store, tile)[0][:, -1, 0], (0.04, 0.3, 0.2), 1e-5)


def test_landsat_7_of_collection_1(tmp_path):
    scene = "LE07_L1TP_198029_20020715_20170130_01_T1"
    factors = [f"REFLECTANCE_{k}_BAND_{n} = 0.001" for n in range(1, 8) for k in ("MULT", "ADD")]
    groups = {"IMAGE_ATTRIBUTES": ["SUN_ELEVATION = 30"], "RADIOMETRIC_RESCALING": factors}
    (folder := tmp_path / "d/unlabeled").mkdir(parents=True)
    (folder / f"{scene}_MTL.txt").write_text(
        "".join(
            "\n".join([f"GROUP = {g}", *own, f"END_GROUP = {g}\n"]) for g, own in groups.items()
        )
    )
    quality = np.full((32, 32), 672, np.uint16)
    quality[:4], quality[4:8] = 752, 928  # cloud, and its shadow
    names = ("B1", "B2", "B3", "B4", "B5", "B6_VCID_1", "B6_VCID_2", "B7", "B8")
    store = ingest(
        tmp_path, f"{scene}_{{}}.TIF", dict.fromkeys(names, np.uint8(99)) | {"BQA": quality}
    )
    assert store.manifest.valid_pixels == 24 * 32
    np.testing.assert_allclose(read_tile(store)[0][:, -1, 0], [0.2] * 6, 1e-5)


@pytest.mark.parametrize(
    "table",
    [
        "latitude,longitude,class\n45 30 36.0 N,3 15 0 W,a",
        "latitude,longitude,class\n45:30:36,-3:15:00,a",
        "latitude,longitude,class\nN 45 30.6,W 3 15,a",
        "plot/_place_latitude,plot/_place_longitude,plot/_place_altitude\n45.51,-3.25,120",
    ],
)
def test_coordinates_as_field_tools_write_them(tmp_path, table):
    (path := tmp_path / "points.csv").write_text(table)
    (point,) = read_point_table(uris.find_file(str(path))).shapes
    assert (point.x, point.y) == pytest.approx((-3.25, 45.51))
