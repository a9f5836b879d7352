"""Class-aware sampling, windows within a budget, and windows with pseudo-labels."""

import numpy as np
import pytest
import shapely

from datasets_ingest.schema.legend import NODATA, UNLABELLED
from geosemi.feed.reader import WindowSource
from geosemi.feed.sampler import FeedConfig, unlabelled_areas
from geosemi.feed.tiling import choose_windows
from geosemi.samples import PseudoLabels
from support import ingest_here, make_scene, place, write_features, write_raster, write_scene

SIDE = 900


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """One labelled scene in which class 3 is a square of 8 px."""
    root = tmp_path_factory.mktemp("windows") / "d"
    for seed, split in enumerate(("labeled", "unlabeled", "val")):
        write_scene(root / split, split, seed, split != "unlabeled", shape=(SIDE, SIDE))
    mask = make_scene(shape=(SIDE, SIDE), values=(1, 2))[1]
    mask[700:708, 100:108] = 3
    write_raster(root / "labeled/masks/labeled.tif", mask, place(0))
    return ingest_here(root)


@pytest.mark.parametrize(("power", "least", "most"), [(0, 0, 0.02), (1, 0.27, 0.4)])
def test_class_aware_sampling_finds_a_rare_class(store, power, least, most):
    config = FeedConfig(window=32, batch_size=300, class_sampling=power)
    target = WindowSource(store, config, False).open()([0], 0, 1).target
    assert least <= (target == 2).any(axis=(1, 2)).mean() <= most


def coverage(windows):
    times = np.zeros((SIDE, SIDE), int)
    for window in windows:
        times[window.box.top : window.box.bottom, window.box.left : window.box.right] += 1
    return times


def test_windows_cover_each_pixel_once_or_keep_the_budget_and_every_class(store):
    manifest, areas = store.manifest, store.manifest.scorable("labeled")
    assert (coverage(choose_windows(manifest, areas, True, 1)) == 1).all()
    some = coverage(choose_windows(manifest, areas, True, 0.31, class_sampling=1))
    assert (some.max(), some.sum(), some[700, 100]) == (1, 6 * 225**2, 1)


def test_scattered_points_get_smaller_windows_so_that_all_fit(tmp_path):
    write_scene(tmp_path / "d", "a", masked=False, shape=(SIDE, SIDE))
    points = [shapely.Point(x, y) for x in range(100, SIDE, 225) for y in range(100, SIDE, 225)]
    labels = write_features(tmp_path / "points.gpkg", points, **{"class": [1, 2] * 8})
    manifest = ingest_here(tmp_path / "d", labels=str(labels)).manifest
    (area,) = manifest.scorable("labeled")
    times = coverage(choose_windows(manifest, [area], True, 0.1))
    assert times.sum() <= 1e5
    assert times[*manifest.anchors(area).T].all()


def test_pseudo_labels_stay_on_their_pixels_for_any_number_of_workers(store):
    manifest = store.manifest
    windows = choose_windows(manifest, unlabelled_areas(manifest), False, 0.2)
    truth = make_scene(1, shape=(SIDE, SIDE))[1] - 1
    labels = np.full((len(windows), 230, 230), UNLABELLED, np.uint8)
    for padded, window in zip(labels, windows, strict=True):
        padded[:225, :225] = truth[window.box.within(window.area.box)]
    config = FeedConfig(window=32, batch_size=20)
    read = WindowSource(store, config, PseudoLabels(windows, labels)).open()
    pixels, target, _ = (array[20:] for array in read([3], 0, 1))
    assert NODATA not in target
    assert np.array_equal(target, (pixels[:, 0] - 30) // 60)  # brightness tells the class
    assert np.array_equal(read([3], 1, 2).target[10:], target[10:])
