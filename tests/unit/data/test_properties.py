"""Seeded random cases of windows, alignment and stitching, against plain arithmetic."""

import numpy as np
import pytest
from affine import Affine

from datasets_ingest.ingest.subsample import apportion
from datasets_ingest.labels.masks import open_mask
from datasets_ingest.rasters import warp
from datasets_ingest.rasters.imagery import open_image
from datasets_ingest.schema.geometry import Box
from geosemi.inference.segmentation.sliding_window import window_starts
from support import place, write_raster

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
