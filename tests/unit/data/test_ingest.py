import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
from affine import Affine

from datasets_ingest.errors import GeosemiError
from datasets_ingest.ingest.scenes import plan_ingest
from datasets_ingest.layouts import scan
from datasets_ingest.rasters.warp import bounds
from datasets_ingest.schema.legend import NODATA
from datasets_ingest.schema.manifest import Skipped
from datasets_ingest.stores.scene_summary import list_skipped, store_warnings, summarise
from datasets_ingest.stores.scenes import open_store
from support import (
    ingest_here,
    make_scene,
    place,
    read_raster,
    read_tile,
    write_dataset,
    write_raster,
    write_scene,
)


@pytest.mark.parametrize(
    ("bands", "dtype"),
    [(1, "uint8"), (4, "uint8"), (13, "uint16"), (2, "int16"), (3, "float32"), (5, "float64")],
)
def test_the_store_is_lossless_and_tiled(tmp_path, bands, dtype):
    image, mask = write_scene(
        tmp_path / "d", "a", bands=bands, dtype=dtype, shape=(300, 270), values=(5, 11100)
    )
    store = open_store(ingest_here(tmp_path / "d").uri)
    pixels, target = read_tile(store, 0)
    assert pixels.dtype == dtype
    assert np.array_equal(pixels, image)
    assert np.array_equal(target, mask == 11100)
    with rasterio.open(store.files(0).image) as file:
        assert (file.block_shapes[0], file.crs, file.transform) == (
            (256, 256),
            "EPSG:2154",
            place(),
        )


def test_statistics_are_of_valid_training_pixels(tmp_path):
    data = write_dataset(tmp_path / "d", dtype="float32", shape=(300, 40))
    holed = make_scene(dtype="float32", shape=(300, 40))[0] + 1000
    holed[:, 250:] = -9999
    write_raster(data / "labeled/images/scene0.tif", holed, nodata=-9999)
    store = ingest_here(data)
    pixels = np.hstack([read_raster(f).reshape(3, -1) for f in data.glob("*labeled/images/*")])
    pixels = pixels[:, pixels[0] != -9999].astype(float)
    assert store.manifest.bands.mean == pytest.approx(pixels.mean(axis=1), rel=1e-9)
    assert store.manifest.bands.std == pytest.approx(pixels.std(axis=1), rel=1e-9)
    assert store.manifest.areas[0].labelled_pixels == 250 * 40
    assert (read_tile(store, 0)[1][250:] == NODATA).all()


def test_transparency_survives_the_copy(tmp_path):
    image, _ = write_scene(tmp_path / "d", "a")
    alpha = np.full_like(image[:1], 255)
    alpha[:, :, :9] = 0
    write_raster(tmp_path / "d/images/a.tif", np.vstack([image, alpha]))
    pixels, target = read_tile(ingest_here(tmp_path / "d"), 0)
    assert np.array_equal(pixels, image)
    assert np.array_equal(target == NODATA, alpha[0] == 0)


def test_a_tiled_source_is_used_in_place_and_watched(tmp_path):
    image, _ = write_scene(tmp_path / "d", "a", shape=(300, 300))
    source = write_raster(tmp_path / "d/images/a.tif", image, tiled=True)
    store = ingest_here(tmp_path / "d")
    assert store.files(0).image == str(source)
    source.unlink()
    with pytest.raises(GeosemiError, match=r"a\.tif has moved or changed"):
        open_store(store.uri)


def test_only_what_changed_is_ingested_again(tmp_path):
    data = write_dataset(tmp_path / "d")
    first = ingest_here(data)
    assert (
        ingest_here(shutil.copytree(data, tmp_path / "copy")).manifest.fingerprint()
        == first.manifest.fingerprint()
    )
    write_scene(data / "val", "scene4", seed=40)
    Path(first.files(0).image).unlink()
    assert [job.name for job in plan_ingest(scan(str(data)), first.uri).pending] == [
        "scene0",
        "scene4",
    ]
    second = ingest_here(data)
    assert second.manifest.fingerprint() != first.manifest.fingerprint()
    assert len(list(Path(second.uri).glob("images/*"))) == 7


def test_a_failed_update_leaves_the_store_whole(tmp_path):
    data = write_dataset(tmp_path / "d")
    (data / "classes.csv").write_text("value,name\n1,a\n2,b\n3,c\n")
    store = ingest_here(data)
    before = read_tile(store, 0)
    write_scene(data / "labeled", "scene0", seed=9, values=(1, 77))
    with pytest.raises(
        GeosemiError, match=r"masks/scene0\.tif holds mask values outside the class list: \[77\]"
    ):
        ingest_here(data)
    assert all(map(np.array_equal, read_tile(open_store(store.uri), 0), before))


def test_a_class_list_can_make_a_nodata_tag_a_class(tmp_path):
    _, mask = write_scene(tmp_path / "d", "a", values=(0, 1))
    write_raster(tmp_path / "d/masks/a.tif", mask, nodata=0)
    assert ingest_here(tmp_path / "d").manifest.legend.values == [1]
    (tmp_path / "c.yaml").write_text("0: background\n1: building\n")
    assert np.array_equal(
        read_tile(ingest_here(tmp_path / "d", classes=tmp_path / "c.yaml"), 0)[1], mask
    )


def test_many_files_skipped_for_one_reason_do_not_hide_another():
    bands = [Skipped(source=f"ST_{i}.TIF", reason="not a band") for i in range(12)]
    *_, empty, rest = list_skipped([*bands, Skipped(source="a.tif", reason="empty")])
    assert (empty, rest[:20]) == ("Skipped a.tif: empty", "Skipped 9 more files")


def test_the_summary_names_splits_shares_and_skipped_files(tmp_path):
    data = write_dataset(tmp_path / "d")
    write_raster(data / "unlabeled/images/empty.tif", np.zeros((3, 9, 9), "uint8"), nodata=0)
    write_scene(data / "val", "scene4", 4, values=(4,))
    manifest = ingest_here(data).manifest
    lines = [" ".join(line.split()) for line in summarise(manifest).splitlines()]
    assert "unlabeled 2 0.0 0.0%" in lines
    assert "4 - 100.0% - class 4" in lines
    assert f"Skipped {data}/unlabeled/images/empty.tif: no valid pixel" in lines
    assert store_warnings(manifest) == [
        "These classes are scored, but have no training label: class 4."
    ]


def truncate(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def truncated_jpeg(data):
    truncate(
        write_raster(data / "unlabeled/images/j.jpg", make_scene()[0], crs=None, driver="JPEG")
    )


def other_bands(data):
    with rasterio.open(data / "test/images/scene5.tif", "r+") as file:
        file.descriptions = ("nir", "red", "green")


def no_labels(data):
    for mask in data.glob("*/masks/*"):
        write_raster(mask, np.zeros((80, 96), "uint8"), crs=None, nodata=0)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (shutil.rmtree, "/d does not exist"),
        (
            lambda d: truncate(d / "test/images/scene5.tif"),
            "images/scene5.tif cannot be read: it is truncated",
        ),
        (lambda d: truncate(d / "test/masks/scene5.tif"), "masks/scene5.tif cannot be read"),
        (truncated_jpeg, "j.jpg cannot be read"),
        (
            lambda d: (d / "test/images/scene5.tif").write_text("<html>"),
            "scene5.tif cannot be read",
        ),
        (
            lambda d: write_raster(d / "val/masks/scene4.tif", make_scene()[1], place(9)),
            "masks/scene4.tif does not overlap its image",
        ),
        (
            lambda d: write_raster(d / "val/masks/scene4.tif", make_scene()[0], place(4)),
            "scene4.tif has 3 bands, but a mask",
        ),
        (
            lambda d: write_scene(d / "labeled", "scene0", bands=2),
            "scene0.tif has 2 bands of uint8",
        ),
        (
            lambda d: write_scene(d / "val", "scene4", dtype="uint16"),
            "scene4.tif has 3 bands of uint16",
        ),
        (
            lambda d: write_raster(d / "val/masks/scene4.tif", make_scene()[1], place(4), nodata=1),
            "holds 1, which other masks tag as nodata",
        ),
        (other_bands, r"scene5.tif has 3 bands of uint8 \(nir, red, green\)"),
        (no_labels, "has no labelled pixel: masks such as .*scene0.tif"),
    ],
)
def test_bad_input_is_named_and_leaves_no_manifest(tmp_path, spoil, message):
    spoil(write_dataset(tmp_path / "d"))
    with pytest.raises(GeosemiError, match=message):
        ingest_here(tmp_path / "d")
    assert not (tmp_path / "d-store/manifest.json").exists()


def test_a_folder_of_the_users_is_never_taken_for_a_store(tmp_path):
    write_scene(tmp_path / "d", "a")
    with pytest.raises(GeosemiError, match="holds other files than a store"):
        ingest_here(tmp_path / "d", tmp_path / "d")
    assert (tmp_path / "d/images/a.tif").exists()


def test_a_store_of_a_later_version_is_refused(tmp_path):
    manifest = Path(ingest_here(write_dataset(tmp_path / "d")).uri, "manifest.json")
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 99}))
    with pytest.raises(GeosemiError, match=r"format version 99.*Upgrade geosemi"):
        open_store(str(manifest.parent))


def test_many_tiles_are_held_out_whole_and_a_rare_class_stays_in_training(tmp_path):
    for seed in range(12):
        write_scene(tmp_path / "d", f"t{seed}", seed, values=(1, 2, 9) if seed == 3 else (1, 2))
    write_scene(tmp_path / "d", "u", 12, masked=False)
    manifest = ingest_here(tmp_path / "d").manifest
    assert [len(manifest.split(s)) for s in ("labeled", "unlabeled", "val", "test")] == [8, 1, 2, 2]
    assert all(area.box == manifest.tiles[area.tile].box for area in manifest.areas)
    assert manifest.class_pixels("labeled")[2] > 0


def test_one_scene_is_cut_into_strips_by_where_its_labels_are(tmp_path):
    _, mask = write_scene(tmp_path / "d", "a", shape=(200, 900))
    mask[:, 400:] = 255
    write_raster(tmp_path / "d/masks/a.tif", mask)
    areas = ingest_here(tmp_path / "d").manifest.areas
    assert [area.split for area in areas] == ["labeled", "val", "test"]
    assert sum(area.box.pixels for area in areas) == mask.size
    for area, share in zip(areas, (0.7, 0.15, 0.15), strict=True):
        strip = mask[:, area.box.left : area.box.right]
        assert area.class_pixels == tuple((strip == value).sum() for value in (1, 2, 3))
        assert area.labelled_pixels / (200 * 400) == pytest.approx(share, abs=0.04)


@pytest.mark.parametrize(
    "shifts", [range(0, 480, 48), [1000 * (i // 2) + 5 * i for i in range(12)]]
)
def test_no_ground_is_in_two_splits_when_tiles_overlap(tmp_path, shifts):
    for seed, shift in enumerate(shifts):
        for folder, pixels in zip(("images", "masks"), make_scene(seed), strict=True):
            write_raster(
                tmp_path / f"d/{folder}/{seed}.tif", pixels, place() @ Affine.translation(shift, 0)
            )
    manifest = ingest_here(tmp_path / "d").manifest
    owners = {}
    for area in manifest.areas:
        west, _, east, _ = bounds(Affine(*manifest.tiles[area.tile].transform), area.box)
        for x in np.arange(west, east, 0.5):
            assert owners.setdefault(x, area.split) == area.split
    assert set(owners.values()) == {"labeled", "val", "test"}
