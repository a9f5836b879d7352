"""Bands are found by their meaning: in band files, between images, and for a model."""

import numpy as np
import pytest
import shapely

import geosemi
from datasets_ingest.errors import GeosemiError, GeosemiWarning
from datasets_ingest.schema.bands import find_rgb, match_bands, name_for_sensor
from support import (
    SHORT,
    ingest_here,
    make_model,
    place,
    read_raster,
    read_tile,
    write_dataset,
    write_features,
    write_raster,
    write_scene,
)

STACK = np.random.default_rng(0).integers(1, 250, (4, 80, 96), "uint8")


@pytest.mark.parametrize(
    "names",
    [
        ["x_BAND8", "x_BAND9", "x_BAND10", "x_BAND11"],
        ["blue", "green", "red", "nir"],
        ["field_475nm", "field_560nm", "field_668nm", "field_842nm"],
    ],
)
def test_band_files_under_any_naming_are_one_image(tmp_path, names):
    for name, band in zip(names, STACK, strict=True):
        write_raster(tmp_path / f"d/images/{name}.tif", band)
    boxes = [shapely.box(0, 0, 9, 9), shapely.box(20, 20, 30, 30)]
    write_features(tmp_path / "d/masks/fields.gpkg", boxes, label=[1, 2])
    store = ingest_here(tmp_path / "d", outside_polygons="unlabelled")
    assert len(store.manifest.tiles) == 1
    assert np.array_equal(read_tile(store)[0], STACK)


@pytest.mark.parametrize(
    ("file", "names", "rgb"),
    [
        ("T31TEK", "B2 B3 B4 B8", [2, 1, 0]),
        ("LT05_L2SP_197029", "B1 B2 B3 B4 B5 B7", [2, 1, 0]),
        ("LE07_L1TP", "B2 B3 B4", None),  # green, red and near-infrared
        ("LC09_L2SP_197029", "B1 B2 B3 B4 B5", [3, 2, 1]),
        ("stack", "B1 B2 B3 B4 B5 B7", [2, 1, 0]),  # only Landsat 4 to 7 have these
    ],
)
def test_band_numbers_mean_what_their_sensor_says(file, names, rgb):
    assert find_rgb(name_for_sensor(file, names.split())) == rgb


def test_a_model_of_landsat_5_takes_the_same_wavelengths_of_landsat_8():
    old = name_for_sensor("LT05", ["B1", "B2", "B3", "B4", "B5", "B7"])
    new = name_for_sensor("LC08", [f"B{n}" for n in range(1, 8)])
    assert match_bands("new", new, old, old) == [1, 2, 3, 4, 5, 6]


def test_predict_reorders_bands_and_refuses_other_ones_until_told(tmp_path):
    model = make_model(names=("red", "green", "blue"), per_pixel=False)
    model.save(str(tmp_path / "model"))

    def mapped(names, **flags):
        image = write_raster(tmp_path / "a.tif", STACK[:3], names=names)
        return read_raster(
            geosemi.predict(tmp_path / "model", image, out=tmp_path / "o", **flags)[0]
        )[0]

    in_order, reordered = model.predict(STACK[:3]), model.predict(STACK[2::-1])
    assert not np.array_equal(in_order, reordered)
    assert np.array_equal(mapped(("B02", "B03", "B04")), reordered)
    with pytest.raises(GeosemiError, match=r"\(nir, red, green\), but .* \(red, green, blue\)"):
        mapped(("nir", "red", "green"))
    assert np.array_equal(mapped(("nir", "red", "green"), bands="1,2,3"), in_order)


def test_ingest_brings_bands_into_one_order_and_refuses_other_ones(tmp_path):
    names = ("B2", "B3", "B4", "B8")
    for seed, name in enumerate("ab"):
        write_scene(tmp_path / "d", name, seed)
        write_raster(tmp_path / f"d/images/{name}.tif", STACK, place(seed), names=names)
    write_raster(tmp_path / "d/images/c.tif", STACK[::-1], place(2), names=names[::-1])
    with pytest.warns(GeosemiWarning, match=r"c\.tif has the bands \(B8, B4, B3, B2\)"):
        assert np.array_equal(read_tile(ingest_here(tmp_path / "d"), 2)[0], STACK)
    write_raster(tmp_path / "d/images/c.tif", STACK, place(2), names=("B4", "B8", "B11", "B12"))
    with pytest.raises(GeosemiError, match=r"c\.tif.*\(B4, B8, B11, B12\).*\(B2, B3, B4, B8\)"):
        ingest_here(tmp_path / "d")


def test_a_segmenter_trains_on_chosen_bands_and_finds_them_in_whole_images(tmp_path):
    data = write_dataset(tmp_path / "d", bands=5)
    result = geosemi.train("segment", data=data, bands="5,2", **SHORT)
    model, image = geosemi.load_model(result.out), data / "test/images/scene5.tif"
    assert model.card.bands == ingest_here(data).manifest.bands.select([4, 1])
    (ours,) = geosemi.predict(result.out, image, out=tmp_path / "maps")
    assert np.array_equal(read_raster(ours)[0], model.predict(read_raster(image)[[4, 1]]))
    assert np.array_equal(read_raster(ours), read_raster(f"{result.out}/predictions/scene5.tif"))
    assert geosemi.evaluate(result.out, data=data, out=tmp_path / "e").metrics == result.metrics
