"""What the commands do before Ray starts."""

import re
import runpy
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest
import ray

import geosemi
from geosemi.artifacts.data_identity import DataIdentity
from geosemi.artifacts.run_dir import RunDir, locked
from geosemi.cli import main
from geosemi.cli.commands import COMMANDS
from geosemi.cli.flags import flag_of
from geosemi.recipes import find_recipe
from geosemi.recipes.sweep import SweepConfig
from geosemi.settings import RENAMED
from support import PROJECT, make_model, read_raster, write_dataset, write_raster, write_scene


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_dataset(tmp_path / "data")
    make_model().save(str(tmp_path / "model"))
    handler = signal.getsignal(signal.SIGTERM)
    yield
    signal.signal(signal.SIGTERM, handler)


def refusal(command, capsys):
    with pytest.raises(SystemExit) as stopped:
        main(command.split())
    assert stopped.value.code
    assert not ray.is_initialized()
    return f"{stopped.value.code}{capsys.readouterr().err}"


def modules_imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "geosemi", *arguments]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    return imported, result.stdout


def test_help_imports_nothing_heavy():
    imported, printed = modules_imported_by("--help")
    assert "predict" in printed
    assert not imported & {"torch", "ray", "mlflow", "numpy"}


def test_ingest_does_not_import_torch(tmp_path):
    imported, _ = modules_imported_by("ingest", write_dataset(tmp_path / "d"), tmp_path / "store")
    assert "rasterio" in imported
    assert not imported & {"torch", "ray", "mlflow"}


@pytest.mark.parametrize("recipe", ["segment", "classify"])
@pytest.mark.parametrize("command", ["train", "sweep"])
def test_every_setting_has_a_flag_with_help_and_is_in_the_docs(capsys, command, recipe):
    with pytest.raises(SystemExit):
        main([command, recipe, "--help"])
    shown = capsys.readouterr().out
    manual = (PROJECT / "docs/reference/commands.md").read_text()
    own = SweepConfig.fields() if command == "sweep" else {}
    for key, field in (find_recipe(recipe).task.settings() | own).items():
        assert field.description
        assert f"--{key.replace('_', '-')}" in shown
        assert f"`{flag_of(key)}`" in manual


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train minifrance", "Did you mean minifrance_semisup?"),
        ("train minifrance_semisup --step 3", "Did you mean --steps?"),
        ("train minifrance_semisup --data nowhere", "nowhere does not exist"),
        ("train minifrance_semisup --config none.yaml", "none.yaml does not exist"),
        ("train minifrance_semisup --data data --classes none.csv", "none.csv does not exist"),
        ("train minifrance_semisup --data data --out .", "is not a geosemi run"),
        ("train segment --data data --encoder resnet18 --weights w.pth", "w.pth is not a file"),
        ("train segment --data data --init-from data", "holds no model.json"),
        (
            "ingest data/val/images/scene4.tif store",
            "It has 1 image (scene4.tif), no raster",
        ),
        ("train --data classify segment --window 64", "classify does not exist"),
        ("train ucmerced_degan --device gpu --workers 6 --data nowhere", "nowhere does not exist"),
        ("predict data data --out maps", "holds no model.json"),
        ("predict model nowhere --out maps", "nowhere does not exist"),
        (
            "predict model data/val --out maps",
            "masks/scene4.tif has 1 band (band 1), but the model takes 3",
        ),
        ("evaluate model --out scores", "Give --data"),
        ("train classify --data data", "holds images and masks, not a folder for each class"),
        ("predict model data/val/images --out maps --white 9", "no setting white for a segmen"),
        ("ood model data --out o", "is a segmentation model. This command takes a classifier"),
        ("sweep segment --search lamda=1:2", "Did you mean lambda?"),
        ("sweep segment --data data --out .", "is not a geosemi sweep"),
        ("sweep segment --sweep-grid seed=0,1 --register m", "A grid picks no winner"),
        ("sweep segment --search encoder=resnet1,resnet18 --no-pretrained", "resnet1"),
        ("train segment --register a/b", "is no name for a model"),
        (
            "train segment --data data --engine local --device gpu --no-pretrained",
            "PyTorch sees none",
        ),
        (
            "sweep segment --data data --engine local --concurrent 2 --no-pretrained",
            "one trial at a time",
        ),
        ("doctor --engine local --wake", "Leave --engine local out"),
        ("check --engine local", "Leave --engine local out"),
        ("compare data", "holds no run"),
        ("download eurosatt", "Did you mean eurosat?"),
        ("ui", "mlflow.db does not exist"),
    ],
)
def test_mistakes_end_in_a_message(command, message, capsys):
    assert message in refusal(command, capsys)


@pytest.mark.parametrize("folder", ["images", "masks"])
def test_a_map_never_replaces_the_users_files(tmp_path, folder, capsys):
    image, mask = write_scene(tmp_path / "own", "a")
    assert "would overwrite" in refusal(f"predict model own/images --out own/{folder}", capsys)
    assert (read_raster("own/images/a.tif") == image).all()
    assert (read_raster("own/masks/a.tif") == mask).all()


def test_a_run_folder_refuses_another_config_other_data_and_a_second_command(tmp_path, capsys):
    recipe, run = find_recipe("minifrance_semisup"), RunDir(str(tmp_path / "run"))
    earlier_default = {"overlap": 0.25, "auxiliary": "kmeans"}
    run.write_record(
        recipe,
        recipe.configure({"data": "data"} | earlier_default, "cpu"),
        DataIdentity("abc"),
        "0",
    )
    command = "train minifrance_semisup --data data --out run"
    assert "seed is 0 there and 1 here" in refusal(f"{command} --seed 1", capsys)
    with locked(run.uri):
        assert "Another command is training" in refusal(command, capsys)
    assert "holds a run on other data" in refusal(command, capsys)


@pytest.mark.parametrize(
    ("variable", "value", "message"),
    [
        ("MLFLOW_TRACKING_URI", "http://me:hunter2@{}", "MLflow at http://{} failed (no answer)"),
        ("RAY_ADDRESS", "{}", "No Ray cluster answers at RAY_ADDRESS={}"),
        ("AWS_ENDPOINT_URL", "http://{}", "s3://bucket/data: S3 could not be reached"),
    ],
)
@pytest.mark.parametrize("command", ["train", "sweep"])
def test_a_server_that_is_down_is_reported(monkeypatch, capsys, command, variable, value, message):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        monkeypatch.setenv(variable, value.format(address))
        data = "s3://bucket/data" if variable.startswith("AWS") else "data"
        said = refusal(f"{command} casd_auxiliary --data {data}", capsys)
    assert message.format(address) in said
    assert "hunter2" not in said


IN_PROCESS = ("label", "fetch", "export", "sample", "areas", "assess", "compare", "download", "ui")


@pytest.mark.parametrize("command", [*COMMANDS, "train classify"])
def test_help_has_groups_and_real_choices(command, capsys):
    with pytest.raises(SystemExit):
        main([*command.split(), "--help"])
    shown = capsys.readouterr().out
    assert "Common options:" in shown
    assert "Other options" not in shown
    assert not re.search(r"--[a-z-]+ X\b", shown)
    starts_ray = command not in IN_PROCESS
    assert ("--engine {auto,local,ray}" in shown) == starts_ray
    if command.startswith("train"):
        common = shown.partition("Common options:")[2].partition("\n\n")[0]
        assert re.search(r"--method {(ensemble,forest|propagate),", common)
        assert len(re.findall(r"^  --", common, re.MULTILINE)) <= 10


@pytest.mark.parametrize(("old", "new"), RENAMED.items())
def test_an_earlier_flag_is_refused_with_the_name_that_the_changelog_gives(old, new, capsys):
    assert f"| `{flag_of(old)}` | `{flag_of(new)}` |" in (PROJECT / "CHANGELOG.md").read_text()
    recipe = "classify" if old.startswith(("borrow", "generator")) else "segment"
    with pytest.raises(SystemExit):
        main([*(["predict"] if old == "gain" else ["sweep", recipe]), flag_of(old), "1"])
    assert f"Use {flag_of(new)}." in capsys.readouterr().err


def test_scale_and_offset_bring_imagery_to_the_models_range(tmp_path):
    image = read_raster("data/val/images/scene4.tif")
    write_raster(tmp_path / "wide.tif", image.astype("uint16") * 4 + 1000)
    write_raster(tmp_path / "scaled.tif", image.astype("uint16") * 4)
    main(["predict", "model", "wide.tif", "--out=maps", "--scale=0.25", "--offset=-250"])
    main(["predict", "model", "scaled.tif", "--out=maps", "--scale=0.25"])
    (expected,) = geosemi.predict("model", "data/val/images", out="maps")
    assert len(np.unique(read_raster(expected))) > 1
    for name in ("wide", "scaled"):
        assert np.array_equal(read_raster(f"maps/{name}.tif"), read_raster(expected))


def test_every_job_runs_on_ray(monkeypatch):
    calls = []
    monkeypatch.syspath_prepend(PROJECT / "jobs")
    monkeypatch.setattr("sys.argv", ["job"])
    monkeypatch.setattr("geosemi.cli.main", calls.append)
    for script in PROJECT.glob("jobs/[a-z]*.py"):
        runpy.run_path(str(script), run_name="__main__")
    assert len(calls) > 20
    assert all(words[0] == "sweep" or "--engine=ray" in words for words in calls)
