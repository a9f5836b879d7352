"""Files that released versions wrote. Never write these fixtures again: add a version's folder."""

import shutil

import numpy as np
import pytest
import torch

import geosemi
from datasets_ingest.stores.patches import PatchStore
from geosemi.artifacts.metrics_file import PatchMetrics
from geosemi.artifacts.run_dir import RunDir
from geosemi.feed.patch_cache import PatchView
from patch_support import CLASSES, PatchTraining, make_patch
from support import PROJECT

pytestmark = pytest.mark.parametrize(
    "version",
    sorted((PROJECT / "tests/compat/fixtures").glob("patches-v*")),
    ids=lambda path: path.name,
)


def test_the_store_opens_whole(version):
    store, everything = PatchStore.open(str(version / "store")), np.arange(24)
    pixels = PatchView(store, [0, 1, 2], 8).read(everything)
    for name, patch, label in zip(store.names(everything), pixels, store.labels, strict=True):
        assert name.startswith(CLASSES[label])
        assert abs(patch.mean() - make_patch(label).mean()) < 20


def test_the_model_computes_what_it_did_and_finds_its_own_splits(version, tmp_path):
    with torch.no_grad():
        network = geosemi.load_model(version / "run").network
        logits = network(torch.linspace(-1, 1, 192).view(1, 3, 8, 8))
    assert logits.numpy() == pytest.approx(np.load(version / "logits.npy"), abs=1e-4)
    ours = geosemi.evaluate(
        version / "run", data=version / "store", out=tmp_path, precision="float32"
    )
    saved = PatchMetrics.read(str(version / "run/metrics.json"))
    assert ours.metrics["test"]["ece"] == pytest.approx(saved.test.ece, abs=1e-4)


def test_the_models_reference_finds_its_own_store_familiar(version, tmp_path):
    found = geosemi.ood(version / "run", version / "store", out=tmp_path, precision="float32")
    scores = found.metrics["sets"]["store"]["scores"]
    recorded = {"log_p", "max_softmax", "minus_gradient_norm", "feature_similarity"}
    assert scores.keys() == recorded | {"typicality"}
    assert all(score["auroc"] == pytest.approx(0.5, abs=0.25) for score in scores.values())


def test_the_run_is_recognised_and_its_checkpoint_resumes(version, tmp_path):
    settings = RunDir(str(version / "run")).record.settings
    shutil.copytree(version / "run/checkpoints", tmp_path / "checkpoints")
    flags = {key: value for key, value in settings.items() if key not in ("data", "steps")}
    resumed = PatchTraining(store=PatchStore.open(str(version / "store")), **flags)
    assert [row.step for row in resumed.run(tmp_path / "checkpoints").loop.history] == [3, 6]
    assert resumed.config.flat().items() >= flags.items()
