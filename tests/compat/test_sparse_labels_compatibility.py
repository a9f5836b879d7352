"""Runs on polygons: split into strips by 25bea9b, and by feature since. Never write them again."""

import json
import shutil

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import geosemi
from datasets_ingest.schema.geometry import unpack
from geosemi.artifacts import paths
from geosemi.artifacts.sweep_dir import SweepDir
from support import PROJECT

FIXTURES = PROJECT / "tests/compat/fixtures"


def assert_finishes_as_it_did(fixture, result):
    then = json.loads((fixture / "finished.json").read_text())
    assert result.metrics["data_fingerprint"] == then["data_fingerprint"]
    for split in ("val", "test"):
        assert result.metrics[split]["per_class"] == then[split]["per_class"]
    for model in (result.out, fixture / "model"):
        with torch.no_grad():
            logits = geosemi.load_model(model).network(
                torch.linspace(-2, 2, 768).view(1, 3, 16, 16)
            )
        assert logits.numpy() == pytest.approx(np.load(fixture / "logits.npy"), abs=1e-2)


@pytest.mark.parametrize(
    ("name", "store"),
    [("strips-v2", "strips-v2"), ("features-v3", "features-v3"), ("stages-v5", "features-v3")],
)
def test_a_run_resumes_on_its_store_with_the_splits_that_it_had(name, store, tmp_path):
    out = shutil.copytree(FIXTURES / name / "run", tmp_path / "run")
    result = geosemi.train("segment", data=FIXTURES / store / "store", out=out)
    assert_finishes_as_it_did(FIXTURES / name, result)


def test_a_released_run_on_raw_files_finds_the_store_that_it_made(tmp_path):
    fixture = FIXTURES / "strips-v2"
    out = shutil.copytree(fixture / "run", tmp_path / "run")
    shutil.copytree(fixture / "store", tmp_path / "runs/stores/data-bef00ef7")
    assert_finishes_as_it_did(fixture, geosemi.train("segment", out=out))


def test_a_run_of_the_last_generation_of_stores_keeps_its_own(tmp_path):
    """A new ingest may differ, as it does for a black border. Here the raw files are gone."""
    fixture, data = FIXTURES / "clusters-v4", "/srv/clusters-v4/data"
    out = shutil.copytree(fixture / "run", tmp_path / "run")
    shutil.copytree(fixture / "store", paths.store_for(data, str(out), generation=3))
    with pytest.warns(geosemi.GeosemiWarning, match="The run goes on with"):
        assert geosemi.train("segment", out=out).metrics["test"]


def test_a_sweeps_record_has_its_datas_valid_pixels():
    assert SweepDir(str(FIXTURES / "sweep-v2")).record.valid_pixels == 32 * 192


@pytest.mark.filterwarnings("ignore::geosemi.GeosemiWarning")
@pytest.mark.parametrize("data", ["data", "store"])
def test_a_run_that_split_its_clusters_resumes_and_a_new_one_does_not_split_them(data, tmp_path):
    fixture = shutil.copytree(FIXTURES / "clusters-v4", tmp_path / "fixture")
    then = json.loads((fixture / "finished.json").read_text())
    now = geosemi.train("segment", data=fixture / data, out=fixture / "run", pretrained=False)
    assert now.metrics["data_fingerprint"] == then["data_fingerprint"]
    assert now.metrics["test"]["confusion"] == then["test"]["confusion"]
    fresh = geosemi.train("segment", data=fixture / data, method="forest", refit=False)
    val, train = (
        unpack(
            next(f for f in geosemi.load_model(fresh.out).card.footprints if f.use == use).boxes, 4
        )
        for use in ("val", "train")
    )
    assert cdist(val, train, "chebyshev").min() > 4
    assert geosemi.predict(now.out, fixture / "data/scene.tif", out=fixture / "maps")
