"""Whole commands in one process: without Ray, and as a well-behaved library."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace

import pytest

import geosemi
from datasets_ingest.errors import GeosemiError
from geosemi.artifacts.run_dir import RunDir
from geosemi.artifacts.sweep_dir import SweepDir
from geosemi.methods.registry import SEGMENTERS
from geosemi.recipes import RECIPES
from geosemi.settings import ComputeConfig
from patch_support import write_patches
from support import (
    SHORT,
    ingest_here,
    make_model,
    make_scene,
    place,
    write_dataset,
    write_raster,
)

SCRIPT = """
import ctypes, logging, sys, warnings
import geosemi
from host_state import assert_unchanged, host_state

calls = []
sys.addaudithook(lambda event, args: event == "ctypes.dlsym" and calls.append(args[1]))
[getattr(geosemi, name) for name in geosemi.__all__]  # importing a library may change anything
before = host_state()
store = geosemi.ingest("scenes", "store")
assert_unchanged(before)
print("SILENCED")
logging.getLogger("geosemi").setLevel(logging.WARNING)
warnings.simplefilter("ignore", geosemi.GeosemiWarning)
before = host_state()

short = {"steps": 2, "width": 4, "batch_size": 2}
run = geosemi.train("segment", data=store, window=32, pretrained=False, **short).out
geosemi.predict(run, "scenes/test/images", out="maps", scale=100, allow_mismatch=True)
geosemi.evaluate(run, data="scenes", out="scores")
geosemi.subsample(store, "smaller", size=32)
geosemi.analyze(data=store, model=run, window=16, windows=40)
jem = geosemi.sweep(
    "eurosat_jem", data="patches", sweep_grid={"seed": [0]}, engine="local", sgld_steps=1, **short
).out + "/trials/000"
geosemi.predict(jem, "patches/dark", out="table")
geosemi.ood(jem, "patches/dark", out="ood")
geosemi.generate(jem, out="samples", per_class=0, free=1, steps=1)
geosemi.complete(jem, "patches/dark/0.tif", out="filled", damage="hole")
assert_unchanged(before)
assert "mallopt" not in calls
assert "ray" not in sys.modules
print("COMMAND")
logging.getLogger("geosemi").setLevel(logging.NOTSET)
try:
    geosemi.main(["doctor"])
except SystemExit:  # the machine may lack scratch space
    pass
assert "mallopt" in calls
assert "ray" not in sys.modules
"""


@pytest.mark.slow
def test_no_command_imports_ray_changes_its_host_or_prints_once_silenced(tmp_path):
    write_dataset(tmp_path / "scenes")
    write_patches(tmp_path / "patches", 6)

    result = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert (result.returncode, result.stderr) == (0, "")
    assert "Ingest 7/7" in result.stdout
    assert "SILENCED\nCOMMAND\n\nThis machine with" in result.stdout


def test_progress_is_logged_and_doubtful_input_is_a_warning(tmp_path, messages, capsys):
    make_model().save(str(tmp_path / "model"))
    write_raster(tmp_path / "images/a.tif", make_scene(dtype="uint16")[0], place(0, 10))
    with pytest.warns(geosemi.GeosemiWarning) as caught:
        geosemi.predict(
            tmp_path / "model",
            tmp_path / "images",
            out=tmp_path / "maps",
            scale=1 / 250,
            allow_mismatch=True,
        )
    assert "0.5 m" in str(caught[-1].message)
    assert "Predict 100 %" in messages.text
    assert capsys.readouterr() == ("", "")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    root = tmp_path_factory.mktemp("finished")
    store = ingest_here(write_dataset(root / "data")).uri
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GEOSEMI_RUNS", str(root))
        geosemi.train("segment", data=store, out=root / "run", seed=3, **SHORT)
    return root / "run"


@pytest.fixture
def unfinished(finished, tmp_path):
    (out := tmp_path / "run").mkdir()
    shutil.copy(finished / "geosemi-run.json", out)
    shutil.copytree(finished / "checkpoints", out / "checkpoints")
    max(out.glob("checkpoints/*")).unlink()
    return out


def test_a_run_resumes_with_all_that_it_recorded_whatever_the_defaults_are_now(
    finished, unfinished, monkeypatch, messages
):
    later = {"method": "supervised", "encoder": "resnet18", "predict_window": 48, "cutmix": 0}
    changed = replace(RECIPES["segment"], derived_defaults=lambda settings: later)
    monkeypatch.setitem(RECIPES, "segment", changed)
    geosemi.train("segment", out=unfinished)
    assert "Resuming from step 3" in messages.text
    for name in ("model/weights.safetensors", "model/model.json", "config.yaml", "metrics.json"):
        assert (unfinished / name).read_bytes() == (finished / name).read_bytes()


def test_only_placement_and_the_datas_location_may_change_on_resume(unfinished):
    marker, recipe = unfinished / "geosemi-run.json", RECIPES["segment"]
    record = json.loads(marker.read_text())
    record["settings"] |= {"engine": "ray", "workers": 2, "device": "gpu", "resolution": 2.0}
    marker.write_text(json.dumps(record))
    run = RunDir(str(unfinished))
    config = run.resumed_config(recipe, {"seed": "3", "accumulate": 2})
    assert config.compute == ComputeConfig(threads=1)
    assert (config.source.resolution, config.method_config.accumulate) == (2, 2)
    assert run.resumed_config(recipe, {"data": "a-store"}).source.resolution is None
    for given, message in [
        ({"seed": 1}, "seed is 3 there and 1 here"),
        ({"encoder": "resnet18"}, "encoder is None there and resnet18 here"),
        ({"sead": 1}, "Did you mean seed?"),
    ]:
        with pytest.raises(GeosemiError, match=message):
            run.resumed_config(recipe, given)
    with pytest.raises(GeosemiError, match="the recipe there is segment"):
        run.resumed_config(RECIPES["classify"], {})


def test_a_failure_in_process_is_one_message_with_its_traceback_in_the_log(unfinished, monkeypatch):
    monkeypatch.setattr(SEGMENTERS["consistency"], "losses", lambda *_, **__: 1 / 0)
    with pytest.raises(GeosemiError, match=r"Training failed: ZeroDivisionError.*ray\.log"):
        geosemi.train("segment", out=unfinished)
    assert "in optimiser_step" in (unfinished / "ray.log").read_text()


def test_a_search_in_process_prunes_fails_and_exports_its_winner(finished, tmp_path):
    settings = SHORT | {"steps": 60, "checkpoint_every": 60, "width": 8, "batch_size": 4}
    result = geosemi.sweep(
        "segment",
        data=finished.parent / "data-store",
        out=tmp_path / "out",
        engine="local",
        search={"learning_rate": [0.01, 1e-9, 1e30]},
        learning_rate=0.01,
        grace=0.5,
        **settings | {"method": "supervised"},
    )
    trials = {t.values["learning_rate"]: t for t in SweepDir(result.out).trials}
    states = {rate: trial.state for rate, trial in trials.items()}
    assert states == {0.01: "finished", 1e-9: "pruned", 1e30: "failed"}
    assert RunDir(SweepDir(result.out).folder(trials[1e-9])).checkpoints("").steps() == []
    assert result.metrics["test"]["miou"] > 0.5


def test_a_run_does_not_resume_with_other_band_statistics(tmp_path):
    data, out = write_dataset(tmp_path / "d"), tmp_path / "run"
    pixels = make_scene()[0]
    pixels[:, 10:40, 10:40] = 0
    write_raster(data / "unlabeled/images/edge.tif", pixels)
    geosemi.train("segment", data=data, out=out, **SHORT)
    (out / "metrics.json").unlink()
    write_raster(data / "unlabeled/images/edge.tif", pixels, nodata=0)
    with pytest.raises(GeosemiError, match="holds a run on other data"):
        geosemi.train("segment", out=out)
