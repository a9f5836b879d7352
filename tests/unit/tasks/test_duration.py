"""A long `predict` says so first."""

import itertools

import numpy as np
import pytest

import geosemi
from geosemi.tasks.segmentation import duration
from support import make_scene, write_dataset, write_raster


@pytest.mark.parametrize(
    ("seconds", "valid_rows", "said"),
    [(60, 512, "about 4 minutes"), (60, 256, "about 2 minutes"), (10, 512, None)],
)
def test_the_estimate_follows_the_trial_and_the_valid_ground(
    tmp_path, monkeypatch, messages, forest, seconds, valid_rows, said
):
    """The trial has two windows, and the scene eight."""
    image, _ = make_scene(shape=(512, 1024))
    image[:, valid_rows:] = 0
    scene = write_raster(tmp_path / "scene.tif", np.ascontiguousarray(image), nodata=0)
    monkeypatch.setattr(duration, "_LEAST_PIXELS", 0)
    monkeypatch.setattr(duration, "perf_counter", itertools.count(0, seconds).__next__)
    geosemi.predict(forest, scene, out=tmp_path / "maps", threads=1)
    if said:
        assert said in messages.text
        assert f"--teacher {forest}" in messages.text
    else:
        assert "will take" not in messages.text


@pytest.fixture(scope="module")
def forest(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forest")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GEOSEMI_RUNS", str(folder))
        data = write_dataset(folder / "data")
        return geosemi.train("segment", data=data, method="forest", trees=2).out
