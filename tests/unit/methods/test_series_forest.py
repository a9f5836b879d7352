"""The forest of a time series, and what the report shows of it."""

from unittest.mock import Mock

import numpy as np
import onnxruntime
import pytest
import shapely
import torch
from scipy.spatial.distance import cdist

import geosemi
from datasets_ingest.schema.composition import Composition
from datasets_ingest.schema.manifest import Bands
from geosemi.inference.outputs.onnx_graph import DIVISOR, to_onnx
from geosemi.nets.features import series_features
from geosemi.tasks.segmentation import profiles
from support import read_raster, write_features, write_raster

STEPS = 12
NAMES = [f"{band} 2021-{month:02}-15" for month in range(1, 13) for band in ("red", "ndvi")]


def test_the_features_of_a_series():
    rows = np.random.default_rng(0).normal(size=(5, 21 * 2 + 3)).astype("f4")
    series = rows[:, :42].reshape(5, 21, 2).transpose(0, 2, 1)
    apart = cdist(*[np.arange(21)[:, None]] * 2)
    kernel = np.exp(-(apart**2) / 2) * (apart <= 4)
    smooth = series @ (kernel / kernel.sum(axis=1, keepdims=True)).T
    quantiles = np.moveaxis(np.quantile(series, (0, 0.1, 0.25, 0.5, 0.75, 0.9, 1), axis=2), 0, 2)
    expected = smooth, np.diff(smooth), quantiles, series.std(axis=2)
    for found, own in zip(series_features(torch.tensor(rows), 21, 2), expected, strict=True):
        assert found.numpy() == pytest.approx(own.reshape(5, -1), abs=1e-5)


def test_profiles_group_each_variables_steps():
    made = Composition(bands=("a", "b"), steps=("period 1", "period 2"), layers=(("dem", 1),))
    bands = Bands(names=made.names, dtype="float32", mean=(0,) * 5, std=(1,) * 5, composition=made)
    assert [p[:2] for p in bands.profiles] == [("a", [0, 2]), ("b", [1, 3]), ("dem", [4])]


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    """Two crops, which are green in March or in September, under noise that six points learn."""
    folder, random = tmp_path_factory.mktemp("series"), np.random.default_rng(0)
    truth = random.integers(1, 3, (48, 48))
    months = np.arange(1, 1 + STEPS)[:, None, None]
    ndvi = np.exp(-(((months - (6 * truth - 3)) / 1.5) ** 2))
    pixels = np.stack([0 * ndvi, ndvi], 1).reshape(-1, 48, 48) + random.normal(3, 0.4, (24, 48, 48))
    image = write_raster(folder / "a.tif", pixels.astype("f4"), names=NAMES)
    places = np.concatenate([np.argwhere(truth == value)[50::400] for value in (1, 2)])
    classes = {"class": truth[*places.T].tolist()}
    labels = write_features(folder / "a.gpkg", shapely.points(places[:, ::-1] + 0.5), **classes)
    return {"data": image, "labels": labels}, pixels.astype("f4"), truth


def accuracy(run, truth):
    return (read_raster(f"{run.out}/predictions/a.tif")[0] == truth).mean()


def test_unlabelled_series_teach_the_default(field, tmp_path):
    given, pixels, truth = field
    alone = geosemi.train("segment", **given, smoothed_pixels=0, out=tmp_path / "alone")
    run = geosemi.train("segment", **given, out=tmp_path / "run")
    assert accuracy(run, truth) > max(0.9, accuracy(alone, truth) + 0.02)

    model = geosemi.load_model(run.out)
    assert model.card.method == "forest"
    window = np.tile(pixels, (1, 8, 8))[None, :, : model.card.window, : model.card.window]
    session = onnxruntime.InferenceSession(to_onnx(model))
    exported = session.run(None, {"pixels": window / DIVISOR})[0][0].argmax(axis=0) + 1
    assert (exported == model.predict(window[0], allow_mismatch=True)).mean() > 0.999


def test_the_report_shows_what_tells_the_classes_apart(field, tmp_path, monkeypatch):
    (given, _, truth), drawn = field, {}
    for name in ("draw_profiles", "draw_importance"):
        monkeypatch.setattr(profiles, name, spy := Mock(wraps=getattr(profiles, name)))
        drawn[name] = spy
    mask = write_raster(tmp_path / "truth.tif", truth.astype("u1"))
    geosemi.train("segment", **given | {"labels": mask}, method="forest", out=tmp_path / "run")
    drawn = {name: spy.call_args.args[1] for name, spy in drawn.items()}
    early, late = (np.median(values, axis=0) for values in drawn["draw_profiles"].values())
    peaks = ["ndvi 2021-03-15", "ndvi 2021-09-15"]
    assert [NAMES[early.argmax()], NAMES[late.argmax()]] == peaks
    assert early.max() == pytest.approx(4, abs=0.1)
    assert sorted(NAMES[band] for band in drawn["draw_importance"].argsort()[-2:]) == peaks
    assert "Profiles of the classes" in (tmp_path / "run/report.html").read_text()
