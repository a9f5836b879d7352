"""Resolutions, a file for each band, and the real awkward files: in ingest and in prediction."""

import shutil

import numpy as np
import pytest
import rasterio
import torch
from affine import Affine
from PIL import Image

import geosemi
from datasets_ingest.errors import GeosemiError
from datasets_ingest.layouts import scan
from datasets_ingest.rasters.sources import band_parts
from datasets_ingest.schema.legend import NODATA
from datasets_ingest.schema.sensors import Scaling
from datasets_ingest.stores.scene_summary import summarise
from geosemi.artifacts.guards import find_images
from geosemi.inference.image_input import ImageInput
from geosemi.inference.segmentation.scenes import MapJob, map_scene
from geosemi.inference.segmentation.sliding_window import PredictConfig
from patch_support import finish, make_patch, patch_task, store_of, write_patches
from support import (
    REAL_DATA,
    ingest_here,
    make_model,
    make_scene,
    needs_real_data,
    place,
    read_classes,
    read_raster,
    read_tile,
    write_raster,
    write_scene,
)

SENTINEL = {"B01": 6, "B02": 1, "B03": 1, "B04": 1, "B08": 1, "B8A": 2, "B09": 6, "B11": 2}


def write_bands(folder, prefix="", side=120, **profile):
    """Each band rises by 6 a pixel of 10 m, from a level of its own. Returns that."""
    ramp = (
        1000 * np.arange(1, len(SENTINEL) + 1)[:, None, None]
        + 6 * np.arange(side)
        + np.zeros((side, 1))
    )
    for plane, (name, step) in zip(ramp, SENTINEL.items(), strict=True):
        step = step if profile.get("crs", True) else 1
        coarse = plane.reshape(side // step, step, -1, step).mean(axis=(1, 3)).astype("uint16")
        write_raster(folder / f"{prefix}{name}.tif", coarse, place(0, 10 * step), **profile)
    return ramp


def mapped(model, job):
    map_scene(job, model.card, model.sliding(PredictConfig(), torch.device("cpu")))
    return rasterio.open(job.map)


def test_mixed_resolutions_become_the_median_and_nodata_darkens_nothing(tmp_path):
    root = tmp_path / "d"
    write_scene(root, "a"), write_scene(root, "b", 1)
    image, mask = make_scene(2)
    fine = image.repeat(2, 1).repeat(2, 2)
    fine[:, :5] = 0
    write_raster(root / "images/c.tif", fine, place(2, 0.25), nodata=0)
    write_raster(root / "masks/c.png", mask.repeat(2, 0).repeat(2, 1), crs=None, driver="PNG")
    store = ingest_here(root)
    pixels, target = read_tile(store, 2)
    assert np.array_equal(pixels[:, 2:], image[:, 2:])
    assert (target[:2] == NODATA).all()
    assert np.array_equal(read_classes(store, 2)[2:], mask[2:])
    assert store.manifest.tiles[2].transform == place(2)[:6]
    assert "Resampled 1 tile of 0.25 m per pixel to 0.5 m." in summarise(store.manifest)

    assert ingest_here(root).manifest == store.manifest
    assert [t.height for t in ingest_here(root, resolution="native").manifest.tiles] == [
        80,
        80,
        160,
    ]
    coarse = ingest_here(root, resolution=2)
    means = make_scene()[0].reshape(3, 20, 4, 24, 4).mean(axis=(2, 4))
    assert read_tile(coarse)[0] == pytest.approx(means, abs=0.5)
    assert np.array_equal(read_classes(coarse, 2)[1:], mask[4::4, ::4])


@pytest.mark.parametrize(
    ("folder", "prefix"), [("images/s", ""), ("images/s", "s_"), ("images", "s_")]
)
def test_a_file_for_each_band_is_one_image_at_the_finest_resolution(tmp_path, folder, prefix):
    ramp = write_bands(tmp_path / "d" / folder, prefix)
    mask = make_scene(shape=(120, 120))[1]
    write_raster(tmp_path / "d/masks/s.tif", mask, place(0, 10))
    store = ingest_here(tmp_path / "d")
    assert (store.manifest.bands.names, store.manifest.resolution) == (tuple(SENTINEL), 10)
    assert np.array_equal(read_tile(store)[0][..., 3:-3], ramp[..., 3:-3])
    assert np.array_equal(read_classes(store), mask)
    assert not store.manifest.skipped


def test_tiles_of_a_row_named_b_are_not_bands(tmp_path):
    for seed, name in enumerate(("t_B01", "t_B02")):
        write_scene(tmp_path / "d/unlabeled", name, seed, masked=False, bands=1)
    assert len(scan(str(tmp_path / "d")).scenes) == 2


def test_a_palette_image_is_its_colours(tmp_path):
    write_scene(tmp_path / "d", "a")
    (tmp_path / "d/images/a.tif").unlink()
    picture = Image.fromarray(make_scene()[0].transpose(1, 2, 0)).quantize(16)
    picture.save(tmp_path / "d/images/a.png")
    pixels, _ = read_tile(ingest_here(tmp_path / "d"))
    assert np.array_equal(pixels.transpose(1, 2, 0), picture.convert("RGB"))


def test_a_resampled_or_rescaled_scene_gets_the_map_of_the_clean_one(tmp_path):
    model, image = make_model(per_pixel=True), make_scene()[0]
    odd = write_raster(
        tmp_path / "odd.tif", 257 * image.repeat(2, 1).repeat(2, 2).astype("uint16"), place(0, 0.25)
    )
    job = MapJob(
        ImageInput(str(odd), resolution=0.5, scaling=Scaling(1 / 257)), str(tmp_path / "map.tif")
    )
    with mapped(model, job) as file:
        assert file.transform == place()
        assert (file.read(1) == model.predict(image)).mean() > 0.999


def test_a_classifier_takes_band_files_and_resamples_a_scene(tmp_path):
    for label, name in enumerate(("dark", "grey", "light")):
        for seed in range(10):
            write_raster(tmp_path / f"d/{name}/{seed}.tif", make_patch(label, seed), place(0, 10))
    finish(patch_task("supervised", store_of(tmp_path / "d"), 60, 30), tmp_path / "run")
    scene = (
        np.concatenate([make_patch(label, 99) for label in range(3)], axis=2)
        .repeat(2, 1)
        .repeat(2, 2)
    )
    for name, plane in zip(("B04", "B03", "B02", "B08"), [*scene, 0 * scene[0]], strict=True):
        write_raster(tmp_path / f"in/town/{name}.tif", plane, place(0, 5))
    assert len(band_parts(*find_images([tmp_path / "in/town"], "/out"))) == 4
    geosemi.predict(tmp_path / "run", tmp_path / "in", out=tmp_path / "o", resample=True)
    assert read_raster(tmp_path / "o/town.tif")[0, 0].tolist() == np.repeat([1, 2, 3], 16).tolist()


@needs_real_data
@pytest.mark.parametrize(
    ("name", "bands"),
    [
        *[(name, 3) for name in ("RGB.byte.tif", "RGBA.uint16.tif", "cogeo.tif", "s2_TCI.jp2")],
        *[(name, 1) for name in ("float_nan.tif", "float_raster_with_nodata.tif", "rotated.tif")],
        ("flair_crop.jpg", 3),
    ],
)
def test_a_real_file_keeps_its_pixels_grid_and_nodata_in_store_and_map(tmp_path, name, bands):
    (tmp_path / "d/unlabeled").mkdir(parents=True)
    for file in (REAL_DATA / "rasters").glob(f"{name.rpartition('.')[0]}.*"):
        shutil.copy(file, tmp_path / "d/unlabeled")
    store = ingest_here(tmp_path / "d")
    (pixels, target), model = read_tile(store), make_model(bands=bands, per_pixel=True)
    job = MapJob(ImageInput(str(tmp_path / "d/unlabeled" / name)), str(tmp_path / "map.tif"))
    with rasterio.open(job.image) as file, mapped(model, job) as land_cover:
        valid, original = file.dataset_mask() > 0, file.read()[:bands]
        assert (land_cover.crs, land_cover.transform) == (file.crs, file.transform)
        assert Affine(*store.manifest.tiles[0].transform) == file.transform
        assert np.array_equal(land_cover.read_masks(1) > 0, valid)
    valid &= original.any(axis=0) | (name != "s2_TCI.jp2")  # its border is black, and untagged
    assert (target != NODATA)[valid].all()
    assert np.mean((target != NODATA) == valid) > 0.999
    valid = target != NODATA
    assert np.array_equal(pixels[:, valid], original[:, valid])
    assert store.manifest.bands.mean == pytest.approx(original[:, valid].mean(axis=1, dtype=float))


@needs_real_data
def test_a_real_file_without_a_valid_pixel_is_skipped_and_named(tmp_path):
    write_scene(tmp_path / "d", "a")
    shutil.copy(REAL_DATA / "rasters/all-nodata.tif", tmp_path / "d/images")
    manifest = ingest_here(tmp_path / "d").manifest
    assert "all-nodata.tif: no valid pixel" in summarise(manifest)
    assert (len(manifest.tiles), manifest.resolution) == (1, 0.5)


def test_options_that_a_layout_has_no_use_for_are_refused(tmp_path):
    with pytest.raises(GeosemiError, match="classes layout, which takes no --resolution"):
        geosemi.ingest(write_patches(tmp_path / "d", 2), tmp_path / "s", resolution=2)
