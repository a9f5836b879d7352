"""Unfinished runs and a sweep, as the releases left them. Never write these fixtures again."""

import json
import shutil

import numpy as np
import pytest
import torch
import yaml

import geosemi
from datasets_ingest.stores.patches import PatchStore
from geosemi.artifacts import paths
from geosemi.artifacts.run_dir import RunDir
from geosemi.artifacts.sweep_dir import SweepDir
from geosemi.feed.patch_cache import PatchView
from geosemi.recipes import find_recipe
from geosemi.recipes.recipe import given_settings
from geosemi.settings import RENAMED, DataConfig
from patch_support import CLASSES, make_patch
from support import PROJECT

FIXTURES = PROJECT / "tests/compat/fixtures"
SCENES, PATCHES = FIXTURES / "clusters-v4/store", FIXTURES / "degan-v2/store"
JEM = FIXTURES / "25bea9b/jem"

pytestmark = pytest.mark.filterwarnings("ignore::geosemi.GeosemiWarning")


def logits_of(model):
    network = geosemi.load_model(model).network
    shape, limit = ((1, 3, 8, 8), 1) if hasattr(network, "decide") else ((1, 4, 16, 16), 2)
    with torch.no_grad():
        return network(torch.linspace(-limit, limit, int(np.prod(shape))).view(shape)).numpy()


def resumed(fixture, data, tmp_path):
    out = shutil.copytree(fixture / "run", tmp_path / "run")
    result = geosemi.train(RunDir(str(out)).record.recipe, data=data, out=out)
    return result, json.loads((fixture / "finished.json").read_text())


@pytest.mark.parametrize(
    ("name", "data", "said"),
    [
        ("b5d3d9f/refit", SCENES, "Resuming from step 3"),
        ("b5d3d9f/folds", SCENES, "Resuming from step 3"),
        ("b5d3d9f/forest", SCENES, "Training again on all labels"),
        ("25bea9b/jem", PATCHES, "Resuming from step 3"),
    ],
    ids=["refit", "folds", "forest", "jem"],
)
def test_a_run_resumes_to_the_model_that_its_release_gave(name, data, said, tmp_path, messages):
    result, then = resumed(FIXTURES / name, data, tmp_path)
    assert said in messages.text
    assert "Starting, in" not in messages.text
    assert result.metrics["model_step"] == then["model_step"]
    assert result.metrics["val"]["confusion"] == then["val"]["confusion"]
    assert logits_of(result.out) == pytest.approx(np.load(FIXTURES / name / "logits.npy"), abs=1e-2)


def test_a_frozen_classifier_embeds_its_patches_again(tmp_path):
    result, then = resumed(FIXTURES / "b5d3d9f/propagate", PATCHES, tmp_path)
    assert result.metrics["test"]["confusion"] == then["test"]["confusion"]
    assert RunDir(result.out).record.settings["distribution_alignment"] == 0.5


@pytest.mark.parametrize(
    "file", sorted(FIXTURES.glob("*b*9*/**/*.yaml")), ids=lambda f: f.parts[-3]
)
def test_a_stored_config_loads_with_every_value(file):
    stored = yaml.safe_load(file.read_text())
    recipe = find_recipe(file.read_text().split()[3])
    now = recipe.configure(given_settings(file, {}), "cpu").flat()
    assert now.items() >= {RENAMED.get(key, key): value for key, value in stored.items()}.items()


def test_a_sweep_goes_on_and_keeps_ranking_by_the_network(tmp_path):
    out = shutil.copytree(FIXTURES / "b5d3d9f/sweep", tmp_path / "sweep")
    SweepDir(str(out)).note_published(None)  # the fixture has no model
    record = SweepDir(str(out)).record
    assert (record.space.keys, record.settings["arch"]) == (["colour_jitter"], "fpn")
    search = {"colour_jitter": "0.1:1"}
    geosemi.sweep(
        "segment", data=SCENES, out=out, search=search, trials=3, engine="local", **record.settings
    )
    trials = SweepDir(str(out)).trials
    assert [(trial.state, [*trial.values]) for trial in trials] == [("finished", [*search])] * 3
    assert not any("val_model/miou" in values for _, values in trials[2].history)


def test_a_store_keeps_the_name_that_b5d3d9f_gave_it():
    config = DataConfig(outside_polygons="unlabelled", resolution=10)
    assert paths.store_for("/srv/data", "", config, generation=3).endswith("/data-4eabc0b6")


def test_the_first_releases_patches_open_whole():
    store, everything = PatchStore.open(str(PATCHES)), np.arange(24)
    pixels = PatchView(store, [0, 1, 2], 8).read(everything)
    for name, patch, label in zip(store.names(everything), pixels, store.labels, strict=True):
        assert name.startswith(CLASSES[label])
        assert abs(patch.mean() - make_patch(label).mean()) < 20


def test_the_first_releases_jem_computes_what_it_did_and_finds_its_own_splits(tmp_path):
    assert logits_of(JEM) == pytest.approx(np.load(JEM / "logits.npy"), abs=1e-4)
    ours = geosemi.evaluate(JEM, data=PATCHES, out=tmp_path / "e", precision="float32").metrics
    then = json.loads((JEM / "finished.json").read_text())
    assert ours["test"]["ece"] == pytest.approx(then["test"]["ece"], abs=1e-4)
    found = geosemi.ood(JEM, PATCHES, out=tmp_path / "o", precision="float32")
    scores = found.metrics["sets"]["store"]["scores"]
    assert scores.keys() > {"log_p", "max_softmax", "minus_gradient_norm", "feature_similarity"}
    assert all(score["auroc"] == pytest.approx(0.5, abs=0.3) for score in scores.values())


def test_a_format_from_before_the_first_release_is_refused(tmp_path):
    model = shutil.copytree(JEM / "model", tmp_path / "model")
    card = json.loads((model / "model.json").read_text())
    (model / "model.json").write_text(json.dumps(card | {"version": 1}))
    with pytest.raises(geosemi.GeosemiError, match=r"format version 1.*Make it again"):
        geosemi.load_model(model)
