"""Files that released versions wrote. Never write these fixtures again: add a version's folder."""

import shutil

import numpy as np
import pytest
import torch

import geosemi
from datasets_ingest.rasters.gdal import gdal_env
from datasets_ingest.stores.scenes import WindowReader, open_store
from geosemi.artifacts.metrics_file import Metrics
from geosemi.artifacts.run_dir import RunDir
from geosemi.recipes import find_recipe
from geosemi.recipes.config import PLACEMENT
from support import PROJECT
from training_support import Training

pytestmark = pytest.mark.parametrize(
    "version", sorted((PROJECT / "tests/compat/fixtures").glob("v*")), ids=lambda path: path.name
)


def store_of(version):
    """A version that did not change the store's format shares the first one's."""
    own = version / "store"
    return open_store(str(own if own.exists() else version.with_name("v1") / "store"))


def test_the_store_opens_whole(version):
    store = store_of(version)
    for area in store.manifest.scorable("labeled"):
        with gdal_env(sidecars=False):
            pixels, target = WindowReader(store.manifest.legend).read(
                store.files(area.tile), area.box
            )
        assert tuple(np.bincount(target.ravel(), minlength=3)) == area.class_pixels
        assert np.array_equal((pixels[0] - 30) // 60, target)  # brightness tells the class
    assert store.manifest.fingerprint() == geosemi.load_model(version / "run").card.data_fingerprint


def test_the_model_computes_what_it_did(version):
    with torch.no_grad():
        logits = geosemi.load_model(version / "run").network(
            torch.linspace(-2, 2, 768).view(1, 3, 16, 16)
        )
    assert logits.numpy() == pytest.approx(np.load(version / "logits.npy"), abs=1e-4)


def test_the_run_is_recognised_and_its_checkpoint_resumes(version, tmp_path):
    run = RunDir(str(version / "run"))
    config = run.resumed_config(find_recipe(run.record.recipe), {})
    assert (
        config.flat().items()
        >= {k: v for k, v in run.record.settings.items() if k not in PLACEMENT}.items()
    )
    assert Metrics.read(run.path("metrics.json")).val.pixels == 32 * 48
    saved = run.checkpoints.load_latest(pytest.fail)["history"]
    shutil.copytree(version / "run/checkpoints", tmp_path / "checkpoints")
    resumed = Training(config.method, store_of(version), **config.method_config.model_dump())
    resumed.run(tmp_path / "checkpoints")
    assert [list(row) for row in resumed.loop.history[:1]] == saved
    assert resumed.loop.step == 6
