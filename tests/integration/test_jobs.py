"""The main job on a real cluster, with its data and checkpoints in S3, and what can befall it."""

import json
import re
import shutil

import mlflow
import numpy as np
import psutil
import pytest
import rasterio
import timm
import torch
from commands import DEADLINE, GEOSEMI, run, started, wait_until
from sklearn.metrics import accuracy_score, jaccard_score

import geosemi
from datasets_ingest.layouts import scan
from datasets_ingest.schema.file_names import stem
from datasets_ingest.storage import uris
from geosemi.training.checkpoints import Checkpoints
from patch_support import CLASSES, make_patch, write_patches
from support import PROJECT, ingest_here, make_scene, write_dataset
from training_support import assert_identical
from tutorials import blocks, commands, with_flags

_, _, JOB, SWEEP, _ = commands("minifrance")
SHORT = [
    *("--workers=2", "--steps=120", "--width=4", "--window=32", "--predict-window=512"),
    *("--log-every=10", "--checkpoint-every=10", "--val-every=40"),
]


@pytest.fixture(scope="module")
def encoder(tmp_path_factory):
    """Flags for a small one, in place of a download."""
    torch.manual_seed(0)
    path = tmp_path_factory.mktemp("encoder") / "vit.pth"
    torch.save(timm.create_model("test_vit").state_dict(), path)
    return ["--feature-encoder=test_vit", f"--feature-weights={path}"]


@pytest.fixture(scope="module")
def unbroken(running_cluster, encoder, tmp_path_factory):
    """Submitted from an empty folder, by a shell that knows only where Ray is."""
    variables = {
        k: v for k, v in running_cluster.variables.items() if k.startswith(("RAY_", "PATH"))
    }
    result = run(
        *with_flags(JOB, [*SHORT, *encoder]),
        env=variables,
        cwd=tmp_path_factory.mktemp("shell"),
    )
    return next(
        line[5:] for line in result.stdout.splitlines() if line.startswith("Run: ")
    ), result.stdout


def read_json(*path):
    return json.loads(uris.read_bytes(uris.join(*path)))


def mlflow_run(out):
    (found,) = mlflow.search_runs(
        search_all_experiments=True, filter_string=f"tags.out = '{out}'", output_format="list"
    )
    return found


def test_the_bare_job_leaves_maps_and_scores_that_agree(cluster, unbroken):
    out, printed = unbroken
    assert out.startswith("s3://geosemi/runs/")
    assert re.search(r"on 2 workers .*, through Ray", printed)
    assert "INFO" not in printed.partition("Training")[2].partition("mIoU\n")[0]
    legend, truths, predictions = geosemi.load_model(out).card.legend, [], []
    for scene in scan(str(cluster.data)).scenes:
        if scene.split == "test":
            content = uris.read_bytes(f"{out}/predictions/{stem(scene.image.uri)}.tif")
            with (
                rasterio.MemoryFile(content) as memory,
                memory.open() as ours,
                rasterio.open(scene.mask.uri) as mask,
            ):
                assert (ours.shape, ours.crs, ours.transform) == (
                    mask.shape,
                    mask.crs,
                    mask.transform,
                )
                labelled = np.isin(mask.read(1), legend.values)
                truths.append(mask.read(1)[labelled])
                predictions.append(ours.read(1)[labelled])
    pair, test = (
        (np.concatenate(truths), np.concatenate(predictions)),
        read_json(out, "metrics.json")["test"],
    )
    assert test["pixels"] == len(pair[0])
    assert test["oa"] == pytest.approx(accuracy_score(*pair))
    assert test["miou"] == pytest.approx(
        jaccard_score(*pair, labels=np.unique(pair[0]), average="macro")
    )


def test_mlflow_has_the_whole_run_and_a_model_that_loads(cluster, unbroken):
    out, _ = unbroken
    found, metrics = mlflow_run(out), read_json(out, "metrics.json")
    assert found.info.status == "FINISHED"
    assert found.data.params["clusters"] == "254"
    assert found.data.tags["data.fingerprint"] == metrics["data_fingerprint"]
    assert found.data.tags["data.generated"] == "false"
    assert "version.torch" in found.data.tags
    assert found.data.metrics["test/miou"] == metrics["test"]["miou"]
    assert found.data.metrics.keys() > {
        "loss/feature_regression",
        "speed/samples_per_second",
        "speed/data_wait_share",
    }
    assert any(re.match(r"test_iou/\d\d_", key) for key in found.data.metrics)
    figures = {
        file.path for file in mlflow.MlflowClient().list_artifacts(found.info.run_id, "figures")
    }
    assert figures > {"figures/confusion_test.png", "figures/panels_test.png"}
    pixels = make_scene(shape=(70, 300))[0]
    logged = mlflow.pyfunc.load_model(f"models:/{found.outputs.model_outputs[0].model_id}")
    assert np.array_equal(logged.predict(pixels), geosemi.load_model(out).predict(pixels))


def test_no_secret_is_printed_logged_or_tracked(cluster, unbroken):
    out, printed = unbroken
    texts = [uris.read_bytes(f"{out}/{name}").decode() for name in ("ray.log", "config.yaml")]
    everything = "".join([printed, cluster.printed, *texts, str(mlflow_run(out).to_dictionary())])
    for name in ("AWS_SECRET_ACCESS_KEY", "AWS_ACCESS_KEY_ID", "RAY_AUTH_TOKEN"):
        assert cluster.variables[name] not in everything


def assert_same_as_unbroken(out, unbroken):
    weights = (
        uris.read_bytes(f"{folder}/model/weights.safetensors") for folder in (out, unbroken[0])
    )
    assert next(weights) == next(weights)
    ours, theirs = (Checkpoints(f"{f}/checkpoints").load_latest(print) for f in (out, unbroken[0]))
    assert_identical(ours["parts"]["network"], theirs["parts"]["network"])
    found = mlflow_run(out)
    assert found.info.status == "FINISHED"
    history = mlflow.MlflowClient().get_metric_history(found.info.run_id, "loss/total")
    expected = [(step, values["loss/total"]) for step, values in theirs["history"]]
    assert sorted((metric.step, metric.value) for metric in history) == expected


def test_a_killed_worker_a_killed_driver_and_a_torn_checkpoint_change_nothing(
    cluster, unbroken, encoder, tmp_path, messages
):
    out = "s3://geosemi/runs/killed-driver"
    command = (GEOSEMI, "train", "minifrance_semisup", *SHORT, *encoder, "--out", out)
    checkpoints = Checkpoints(f"{out}/checkpoints")
    with started(log := tmp_path / "log", *command) as driver:
        wait_until(checkpoints.steps, driver)
        cluster.named("RayTrainWorker")[-1].kill()
        wait_until(lambda: re.search("restarted .*a worker process died", log.read_text()), driver)
        restored = checkpoints.steps()[-1]
        wait_until(lambda: checkpoints.steps()[0] > restored, driver)
        workers = cluster.named("RayTrainWorker")
    assert not psutil.wait_procs(workers, DEADLINE)[1]
    *_, earlier, last = checkpoints.steps()
    latest = f"{out}/checkpoints/step-{last:08d}.safetensors"
    uris.write_bytes(latest, uris.read_bytes(latest)[:50_000])

    geosemi.train("minifrance_semisup", out=out, workers=2, engine="ray")
    assert f"Skipping {latest}" in messages.text
    assert f"Resuming from step {earlier}" in messages.text
    # As if MLflow had been away at the end: the same command completes the record.
    mlflow.MlflowClient().set_terminated(mlflow_run(out).info.run_id, "FAILED")
    geosemi.train("minifrance_semisup", out=out)
    assert "has finished already" in messages.text
    assert_same_as_unbroken(out, unbroken)


def test_the_job_resumes_without_ray_from_its_folder_alone(cluster, unbroken, messages):
    out, step = "s3://geosemi/runs/moved", Checkpoints(f"{unbroken[0]}/checkpoints").steps()[0]
    checkpoint = f"checkpoints/step-{step:08d}.safetensors"
    uris.copy(f"{unbroken[0]}/{checkpoint}", f"{out}/{checkpoint}")
    record = read_json(unbroken[0], "geosemi-run.json")
    uris.write_json(f"{out}/geosemi-run.json", record | {"mlflow_run": "another"})
    result = geosemi.train("minifrance_semisup", out=out, engine="local")
    assert f"Resuming from step {step}" in messages.text
    assert mlflow_run(out).data.tags["engine"] == "local"
    expected = read_json(unbroken[0], "metrics.json")["test"]["oa"]
    assert result.metrics["test"]["oa"] == pytest.approx(expected, abs=0.05)


def test_evaluate_and_predict_on_one_worker_repeat_the_run_on_two(cluster, unbroken, tmp_path):
    out, _ = unbroken
    geosemi.evaluate(out, out=tmp_path / "scores", workers=1)
    assert read_json(str(tmp_path), "scores/metrics.json") == read_json(out, "metrics.json")
    images = [s.image.uri for s in scan(str(cluster.data)).scenes if s.split == "test"]
    geosemi.predict(f"{out}/model", *images, out=tmp_path / "maps", confidence=True)
    for name in map(stem, images):
        uris.copy(f"{out}/predictions/{name}.tif", str(scored := tmp_path / f"{name}.tif"))
        with rasterio.open(tmp_path / f"maps/{name}.tif") as ours, rasterio.open(scored) as theirs:
            assert ours.profile == theirs.profile
            assert np.array_equal(ours.read(), theirs.read())
        assert (tmp_path / f"maps/{name}.confidence.tif").exists()


def test_uploaded_code_takes_jem_from_a_zip_in_s3_to_a_tracked_model(cluster, tmp_path):
    code = tmp_path / "code"
    for folder in ("jobs", "platform", "datasets_ingest"):
        shutil.copytree(PROJECT / folder, code / folder, ignore=shutil.ignore_patterns("__py*"))
    method = code / "platform/geosemi/methods/classification/jem/method.py"
    method.write_text(method.read_text().replace('"energy_squares"', '"edited"'))
    write_patches(tmp_path / "d", 6, bands=13, dtype="uint16", shape=(300, 300))  # two shards
    data, out = "s3://geosemi/data/patches.zip", "s3://geosemi/runs/jem"
    uris.copy(shutil.make_archive(tmp_path / "d", "zip", tmp_path / "d"), data)
    flags = ["--bands=4,3,2", "--patch-size=16", "--labels-per-class=2", "--batch-size=4"]
    flags += ["--width=8", "--steps=20", "--val-every=10", "--calibrate"]
    job = ("ray", "job", "submit", "--working-dir", ".", "--", "python", "jobs/eurosat_jem.py")
    printed = run(*job, *flags, "--data", data, "--out", out, cwd=code).stdout
    assert "Ingest 2/2" in printed
    assert "12 patches, 6 of them with labels. Validation has 3 labels" in printed
    found, metrics = mlflow_run(out), read_json(out, "metrics.json")
    assert found.info.status == "FINISHED"
    assert found.data.metrics["test/ece"] == metrics["test"]["ece"]
    assert found.data.metrics.keys() > {"loss/edited", "val_patches/oa", "test_recall/01_dark"}

    patches = np.array([make_patch(label, 99, 13, "uint16") for label in range(3)])
    logged = mlflow.pyfunc.load_model(f"models:/{found.outputs.model_outputs[0].model_id}")
    assert np.array_equal(logged.predict(patches), geosemi.load_model(out).predict(patches))
    rows = uris.read_bytes(f"{out}/predictions/test.csv").decode().splitlines()[1:]
    assert sorted(row.split("/")[0] for row in rows) == list(CLASSES)


def test_degan_resumes_on_ray_after_a_kill_between_its_stages_and_shows_samples(cluster, tmp_path):
    for name, first in (("own", 0), ("other", 100)):
        write_patches(tmp_path / name, first=first)
        archive = shutil.make_archive(tmp_path / name, "zip", tmp_path / name)
        uris.copy(archive, f"s3://geosemi/data/{name}.zip")
    out = "s3://geosemi/runs/degan"
    flags = ["--data=s3://geosemi/data/own.zip", "--extra-unlabelled=s3://geosemi/data/other.zip"]
    flags += ["--encoder=test_resnet", "--no-pretrained", "--encoder-size=64", "--encoder-steps=6"]
    flags += ["--steps=20", "--val-every=10", "--width=16", "--generator-width=8", "--batch-size=6"]
    flags += ["--encoder-batch-size=5", f"--out={out}"]
    command = (GEOSEMI, "train", "ucmerced_degan", *flags, "--engine=local")
    with started(log := tmp_path / "log", *command) as driver:
        wait_until(lambda: "Training the encoder stage" in log.read_text(), driver, pause=0.01)
    assert "It adds 36 unlabelled patches" in log.read_text()
    assert "test_resnet starts from random weights" in log.read_text()

    printed = run(
        "ray",
        "job",
        "submit",
        "--",
        "python",
        PROJECT / "jobs/ucmerced_degan.py",
        *flags,
        "--workers=2",
    )
    assert "Training has finished already" in printed.stdout
    assert re.search("encoder stage on 1 worker .*, through Ray", printed.stdout)
    found, client = mlflow_run(out), mlflow.MlflowClient()
    assert (found.info.status, found.data.params["pretrained"]) == ("FINISHED", "False")
    assert found.data.metrics.keys() > {"diversity/spread", "encoder_val_patches/oa", "test/oa"}
    pictures = [file.path for file in client.list_artifacts(found.info.run_id, "images")]
    assert sum(path.endswith(".png") for path in pictures) == 2
    figures = {file.path for file in client.list_artifacts(found.info.run_id, "figures")}
    assert "figures/confusion_test.png" in figures
    patches = np.array([make_patch(label, 99) for label in range(3)])
    logged = mlflow.pyfunc.load_model(f"models:/{found.outputs.model_outputs[0].model_id}")
    assert np.array_equal(logged.predict(patches), geosemi.load_model(out).predict(patches))


def test_the_tutorials_sweep_leaves_a_best_trial_that_its_query_finds(cluster, encoder, tmp_path):
    short = ["--trials=1", "--steps=2", "--width=2", "--window=32", "--batch-size=2"]
    short += ["--engine=local", *encoder]  # test_sweeps.py has trials on Ray
    run(*with_flags(SWEEP, short), "--data", ingest_here(write_dataset(tmp_path / "d")).uri)
    exec(*blocks("minifrance", "python"), names := {})
    best = names["runs"].iloc[0]
    assert best["metrics.test/miou"] == read_json(SWEEP[-1], "metrics.json")["test"]["miou"]
    assert f"lambda: {best['params.lambda']}" in uris.read_bytes(f"{SWEEP[-1]}/best.yaml").decode()
