"""Seeded random cases of windows, alignment and stitching, against plain arithmetic."""

import re

import numpy as np
import pytest
import shapely
from affine import Affine
from rasterio.warp import reproject

from datasets_ingest.errors import GeosemiError
from datasets_ingest.ingest.subsample import apportion
from datasets_ingest.labels.masks import open_mask
from datasets_ingest.rasters import warp
from datasets_ingest.rasters.imagery import open_image
from datasets_ingest.schema.geometry import Box
from geosemi.inference.segmentation.sliding_window import window_starts
from support import (
    around,
    burnt,
    ingest_here,
    make_scene,
    place,
    read_classes,
    read_tile,
    write_features,
    write_raster,
    write_scene,
)

seeds = pytest.mark.parametrize("seed", range(20))


def stitched(read, box, random):
    height, width = random.integers(5, 60, 2).tolist()
    rows = {}
    for piece in box.cut(height, width):
        rows.setdefault(piece.top, []).append(read(piece))
    return np.block(list(rows.values()))


@seeds
def test_windows_cover_everything_and_stay_inside(seed):
    random = np.random.default_rng(seed)
    for length, window in random.integers(1, 300, (50, 2)).tolist():
        starts = window_starts(length, window, random.uniform(0, 0.9))
        assert (starts[0], starts[-1]) == (0, max(0, length - window))
        assert all(0 < step <= window for step in np.diff(starts))
        box = Box(3, 5, 3 + length, 5 + window)
        square = box.square_around(*random.integers(-50, 350, 2).tolist(), 40)
        assert square == square.clip(box)
        assert (square.height, square.width) == (min(40, length), min(40, window))
        assert sum(piece.pixels for piece in box.cut(7, 33)) == box.pixels


@seeds
def test_a_pixel_gets_the_mask_value_under_its_centre_however_it_is_cut(
    seed, tmp_path, monkeypatch
):
    random = np.random.default_rng(seed)
    monkeypatch.setattr(warp, "_SOURCE_VALUES", int(random.integers(200, 5000)))
    image = write_raster(tmp_path / "i.tif", np.ones(random.integers(30, 90, 2), "uint8"))
    values = random.integers(200, size=random.integers(20, 120, 2)).astype("uint8")
    scale = Affine.scale(*np.exp(random.uniform(-1, 1.3, 2)) * (1, random.choice([1, -1])))
    to_image = (
        Affine.translation(*random.uniform(5, 25, 2))
        @ Affine.rotation(seed % 2 * random.uniform(0, 360))
        @ scale
    )
    mask = write_raster(tmp_path / "m.tif", values, place() @ to_image)
    with open_image(str(image)) as opened, open_mask(str(mask), opened) as reader:
        ours = stitched(reader.read, opened.box, random)
    rows, columns = np.indices(ours.shape) + 0.5
    x, y = np.floor(~to_image @ (columns, rows)).astype(int)
    inside = (x >= 0) & (x < values.shape[1]) & (y >= 0) & (y < values.shape[0])
    assert np.array_equal(ours, np.where(inside, values[y * inside, x * inside].astype(int), -1))


@seeds
def test_a_resampled_image_has_no_seams_and_keeps_its_ground(seed, tmp_path):
    random = np.random.default_rng(seed)
    pixels = random.uniform(1, 9, (2, *random.integers(30, 90, 2))).astype("float32")
    pixels[:, 5:15, 8:20] = np.nan
    path, resolution = (
        write_raster(tmp_path / "i.tif", pixels),
        0.5 * np.exp(random.uniform(-1, 1.5)),
    )
    with open_image(str(path), resolution) as image:
        whole, valid = image.read(image.box)
        assert image.dataset.bounds == pytest.approx(image.native.bounds)
        assert stitched(lambda box: image.read(box)[0], image.box, random) == pytest.approx(
            whole, abs=1e-4, nan_ok=True
        )
    assert whole[:, valid].mean() == pytest.approx(np.nanmean(pixels), rel=0.03)
    assert whole[:, valid].min() >= 1


@seeds
def test_shares_add_up_keep_their_bounds_and_are_fair(seed):
    random = np.random.default_rng(seed)
    room = random.integers(1, 200, 9)
    total = int(random.integers(9, room.sum()))
    counts = np.array(apportion(total, room, [1] * 9, room))
    assert counts.sum() == total
    assert ((counts >= 1) & (counts <= room)).all()
    assert counts == pytest.approx(total * room / room.sum(), abs=2)


CRSS = ["EPSG:32633", "EPSG:32634", "EPSG:3035", "EPSG:3857", "EPSG:4326"]
TYPES = {"uint8": 0, "uint16": 65535, "int16": -1, "int32": -9, "float32": np.nan, "float64": -1e6}


def random_grid(random, crs):
    """About 10 m a pixel, turned, and perhaps south up."""
    size = 10 * random.uniform(0.6, 1.6) / (90_000 if crs == "EPSG:4326" else 1)
    turn = Affine.rotation(random.choice([0, random.uniform(0, 360)]), (48, 40))
    flip = Affine(1, 0, 0, 0, -1, 80) if random.random() < 0.3 else Affine.identity()
    return around(18 + random.uniform(0, 0.002), 48, crs, size) @ turn @ flip


@seeds
def test_any_crs_grid_type_and_nodata_give_the_labels_of_a_plain_warp(seed, tmp_path):
    random = np.random.default_rng(seed)
    (crs, mask_crs), dtype = random.choice(CRSS, 2).tolist(), random.choice(list(TYPES))
    grid, mask_grid = random_grid(random, crs), random_grid(random, mask_crs)
    pixels = random.integers(1, 120, (random.integers(1, 6), 80, 96)).astype(dtype)
    pixels[:, : (gap := random.integers(30))] = TYPES[dtype]
    mask = make_scene(seed, values=(1, 2, 3, 9))[1].astype(random.choice(list(TYPES)))
    write_raster(tmp_path / "d/images/a.tif", pixels, grid, crs, nodata=TYPES[dtype])
    write_raster(tmp_path / "d/masks/a.tif", mask, mask_grid, mask_crs, nodata=9)

    expected = np.full((80, 96), -1, "int16")
    places = {
        "src_transform": mask_grid,
        "src_crs": mask_crs,
        "dst_transform": grid,
        "dst_crs": crs,
    }
    reproject(mask.astype("int16"), expected, src_nodata=9, dst_nodata=-1, tolerance=0, **places)
    expected[:gap] = -1
    store = ingest_here(tmp_path / "d")
    assert (read_classes(store) == expected).mean() > 0.998
    assert np.array_equal(read_tile(store)[0][:, gap:], pixels[:, gap:])


@seeds
def test_features_in_any_crs_land_on_any_grid(seed, tmp_path):
    random = np.random.default_rng(seed)
    crs, labels_crs = random.choice(CRSS, 2).tolist()
    grid = random_grid(random, crs)
    write_raster(tmp_path / "d/images/a.tif", make_scene(seed)[0], grid, crs)
    shapes = [shapely.MultiPoint(random.uniform(-20, 110, (4, 2))).convex_hull for _ in range(3)]
    file = tmp_path / "d/masks/a.gpkg"
    write_features(file, shapes, labels_crs, grid=(grid, crs), label=[1, 2, 3])
    labels = read_classes(ingest_here(tmp_path / "d", outside_polygons="background"))
    drawn = sorted(zip(shapes, [1, 2, 3], strict=True), key=lambda pair: -pair[0].area)
    assert (labels == burnt(0, *drawn)).mean() > 0.998


@seeds
@pytest.mark.parametrize("name", ["images/a.tif", "masks/a.tif", "masks/a.gpkg", "masks/a.shp"])
def test_a_damaged_file_is_read_or_refused_by_name(seed, name, tmp_path):
    random, root = np.random.default_rng(seed), tmp_path / "d"
    has_vectors = not name.endswith("tif")
    write_scene(root, "a", masked=not has_vectors)
    if has_vectors:
        write_features(root / name, [shapely.box(5, 5, 40, 40)], label=[1])
    content = np.fromfile(root / name, "uint8")
    spoilt = random.integers(min(len(content), 400), size=12)
    content[spoilt] = random.integers(256, size=12)
    (content if seed % 4 else content[: spoilt[0]]).tofile(root / name)
    try:
        outcome = (
            ingest_here(root, outside_polygons="background" if has_vectors else None)
            .manifest.tiles[0]
            .source
        )
    except GeosemiError as error:
        outcome = str(error)
    assert re.search(r"/a\.(tif|gpkg|shp)", outcome)
