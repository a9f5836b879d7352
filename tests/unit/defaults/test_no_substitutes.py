"""No other method or encoder is put in without being asked for, and warnings are stored."""

import json
from pathlib import Path

import pytest
import rasterio
from mlflow import MlflowClient

import geosemi
from geosemi import GeosemiError
from geosemi.artifacts.data_identity import DataIdentity
from geosemi.artifacts.run_dir import RunDir
from geosemi.artifacts.sweep_dir import SweepDir
from geosemi.engine.judgements import judge_run
from geosemi.recipes import find_recipe
from geosemi.recipes.sweep import Sweep
from patch_support import small_settings, write_patches
from scenery import write_tiles
from support import ingest_here, write_scene

pytestmark = pytest.mark.filterwarnings("ignore::geosemi.GeosemiWarning")
SHORT = {"steps": 2, "width": 4, "batch_size": 2, "window": 32}


@pytest.mark.parametrize(
    ("command", "recipe", "more"),
    [
        (geosemi.train, "segment", {}),
        (geosemi.train, "segment", {"method": "unimatch"}),
        (geosemi.train, "classify", {}),
        (geosemi.sweep, "segment", {"engine": "local"}),
    ],
)
def test_without_the_hub_training_stops(tmp_path, command, recipe, more):
    data = tmp_path / "data"
    write_tiles(data, range(5)) if recipe == "segment" else write_patches(data)
    with pytest.raises(GeosemiError, match=r"--weights.*--no-pretrained"):
        command(recipe, data=data, out=tmp_path / "run", **more)
    assert not list(tmp_path.glob("run/*.json"))


@pytest.mark.parametrize("profile", ["cpu", "paper"])
@pytest.mark.parametrize(
    ("given", "method"),
    [
        ({}, "ensemble"),
        ({"encoder": "facebook/dinov2-base"}, "ensemble"),
        ({"arch": "unet"}, "ensemble"),
        ({"threshold": 0.9}, "consistency"),
        ({"encoder": "resnet18", "encoder_lr_mult": 0.5}, "consistency"),
        ({"encoder": "resnet18", "pretrained": False}, "consistency"),
    ],
)
def test_the_default_is_the_ensemble_on_every_device(profile, given, method):
    config = (recipe := find_recipe("segment")).configure(given | {"data": "."}, profile)
    assert config.method == method
    assert bool(recipe.why_not_preferred(given, config)) == (method != "ensemble")


def test_the_reason_for_another_method_is_stored_everywhere(tmp_path):
    data, reason = write_tiles(tmp_path / "data", range(5)), "does not go with --threshold"
    result = geosemi.train("segment", data=data, threshold=0.9, **SHORT)
    out, client = Path(result.out), MlflowClient(f"sqlite:///{tmp_path}/runs/mlflow.db")
    run = client.get_run(json.loads((out / "geosemi-run.json").read_text())["mlflow_run"])
    with rasterio.open(next(out.glob("predictions/*.tif"))) as file:
        stored = [file.tags()["GEOSEMI_WARNINGS"], run.data.tags["warnings"]]
    stored += [(out / name).read_text() for name in ("metrics.json", "report.html")]
    assert [reason in text for text in stored] == [True] * 4


def test_a_plain_sweep_of_classify_searches_its_default_method():
    request = Sweep.parse(find_recipe("classify"), None, {}, ".")
    assert {config.method for config in request.check()} == {"propagate"}


def test_a_search_ranks_the_ensemble_and_not_its_network(tmp_path):
    options = {"search": {"trees": "1,5"}, "trials": 2, "engine": "local", "pretrained": False}
    data = write_tiles(tmp_path / "data", range(6))
    result = geosemi.sweep("segment", data=data, **options, **SHORT)
    winner = SweepDir(result.out).winner
    assert winner.score == winner.history[-1][1]["val_model/miou"]
    assert winner.score == pytest.approx(result.metrics["val"]["miou"], abs=0.02)
    assert winner.score > winner.scores[-1][1] + 0.2


@pytest.mark.parametrize("name", ["segment", "classify", "minifrance_semisup", "eurosat_jem"])
def test_the_command_that_began_a_run_resumes_it_with_any_flag(tmp_path, name):
    recipe, run, tried = find_recipe(name), RunDir(str(tmp_path)), 0
    for key in recipe.task.settings():
        for value in (True, False, "2", "0.5", "gpu"):
            try:
                config = recipe.configure(given := {"data": ".", key: value}, "cpu")
            except GeosemiError:
                continue
            run.write_record(recipe, config, DataIdentity(""), "0")
            assert run.resumed_config(recipe, given).flat() == config.flat(), given
            tried += 1
    assert tried > 60


def test_unnamed_bands_are_not_taken_for_a_sentinel_2_encoders(tmp_path):
    write_scene(tmp_path / "data", "a", bands=13, dtype="uint16")
    store, given = ingest_here(tmp_path / "data"), {"data": ".", "method": "probe"}
    given["encoder"] = "torchgeo/resnet18_sentinel2_all_moco"
    config = find_recipe("segment").configure(given, "cpu")
    with pytest.raises(GeosemiError, match=r"have no names.*--allow-mismatch"):
        judge_run(config, store, None, has_begun=False)
    with pytest.warns(geosemi.GeosemiWarning, match="have no names"):
        judge_run(config, store, None, has_begun=True)


def test_a_search_ranks_degans_fused_model_and_not_its_gan(tmp_path):
    settings = small_settings("degan", 2, 2) | {"fisher": False, "engine": "local", "trials": 2}
    search = {"svm_c": [1e-9, 10]}
    result = geosemi.sweep(
        "ucmerced_degan", data=write_patches(tmp_path / "d"), search=search, **settings
    )
    winner, other = SweepDir(result.out).ranked
    assert winner.scores == other.scores
    assert winner.score == result.metrics["val"]["oa"]
    assert winner.history[-1][1] == {"val_model/oa": winner.score}
