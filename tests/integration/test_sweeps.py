"""Sweeps on a real cluster, in S3, and what can befall them."""

import csv
import json
import re
import sys
from contextlib import contextmanager

import mlflow
import psutil
import pytest
import ray
from commands import DEADLINE, GEOSEMI, run, started, wait_until

from datasets_ingest.storage import uris
from geosemi.artifacts.sweep_dir import SweepDir
from geosemi.recipes import find_recipe
from geosemi.recipes.recipe import given_settings
from geosemi.runtime.session import ray_session
from patch_support import write_patches
from support import ingest_here, register_example_method, write_dataset

LOAD_AND_PREDICT = """
import mlflow, numpy
model = mlflow.pyfunc.load_model("models:/ortho/1")
print([model.predict(numpy.zeros((3, *shape), "uint8")).shape for shape in ((9, 70), (130, 41))])
print("geosemi.zip" in __import__("geosemi").__file__)
"""


@contextmanager
def hanging(cluster, name):
    """The server takes connections, and never answers."""
    pid, _ = json.loads((cluster.state / "processes.json").read_text())[name]
    processes = [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    for process in processes:
        process.suspend()
    try:
        yield
    finally:
        for process in processes:
            process.resume()


def tracked(out):
    """The parent, and its children in order."""

    def search(condition):
        return mlflow.search_runs(
            search_all_experiments=True, filter_string=condition, output_format="list"
        )

    (parent,) = search(f"tags.out = '{out}'")
    children = search(f"tags.mlflow.parentRunId = '{parent.info.run_id}'")
    return parent, sorted(children, key=lambda child: child.data.tags["trial"])


def test_a_search_of_a_users_method_outlives_divergence_an_mlflow_outage_and_its_own_death(
    cluster, tmp_path, monkeypatch
):
    register_example_method(tmp_path, monkeypatch)
    store, out = ingest_here(write_dataset(tmp_path / "d")).uri, "s3://geosemi/runs/search"
    command = [sys.executable, tmp_path / "entropy.py", "sweep", "segment", "--method=entropy"]
    command += ["--entropy-weight=0.05", "--data", store, "--out", out]
    command += ["--search=learning_rate=0.01,1e-9,1e30", "--learning-rate=0.01", "--grace=0.5"]
    command += ["--steps=120", "--width=8", "--window=32", "--batch-size=4", "--log-every=10"]
    command += ["--keep-checkpoints=0", "--register=ortho"]
    log = tmp_path / "log"
    with ray_session():
        with started(log, *command, "--concurrent=1") as driver:
            wait_until(lambda: "Trial 0 starts" in log.read_text(), driver)
            with hanging(cluster, "mlflow"):
                wait_until(lambda: "Trial 0 finished" in log.read_text(), driver)
                wait_until(lambda: not cluster.named("RayTrainWorker"), driver)
                wait_until(lambda: cluster.named("RayTrainWorker"), driver)
                driver.kill()
        wait_until(lambda: ray.available_resources().get("CPU") == ray.cluster_resources()["CPU"])
        groups = ray.util.placement_group_table
        wait_until(lambda: all(group["state"] == "REMOVED" for group in groups().values()))
    first = uris.list_files(f"{out}/trials/000/checkpoints")

    printed = run(*command).stdout
    assert "1 of the trials are over already" in printed
    assert "Trial 0 starts" not in printed
    rows = csv.DictReader(uris.read_bytes(f"{out}/trials.csv").decode("utf-8-sig").splitlines())
    rows = {float(row["learning_rate"]): row for row in rows}
    assert {rate: (row["state"], row["rank"]) for rate, row in rows.items()} == {
        0.01: ("finished", "1"),
        1e-9: ("pruned", ""),
        1e30: ("failed", ""),
    }
    assert rows[1e-9]["last_step"] == "60"
    assert rows[1e30]["cause"].startswith("The loss stopped being finite")
    files = uris.list_files(out)
    assert [path for path in files if path.endswith("metrics.json")] == ["metrics.json"]
    assert {files[path] for path in files if "/checkpoints/" in path} == set(first.values())
    best = find_recipe("segment").configure(given_settings(f"{out}/best.yaml", {}), "paper")
    assert best.flat() == SweepDir(out).winner.settings

    parent, children = tracked(out)
    assert {child.info.run_name: child.info.status for child in children} == {
        "[best] learning_rate=0.01": "FINISHED",
        "[pruned] learning_rate=1e-09": "KILLED",
        "[failed] learning_rate=1e+30": "FAILED",
    }
    assert ["test/miou" in child.data.metrics for child in children] == [True, False, False]
    score = json.loads(uris.read_bytes(f"{out}/metrics.json"))["test"]["miou"]
    assert (parent.info.status, parent.data.metrics["test/miou"]) == ("FINISHED", score)
    client = mlflow.MlflowClient()
    losses = client.get_metric_history(children[0].info.run_id, "loss/entropy")
    assert sorted(metric.step for metric in losses) == list(range(10, 121, 10))
    figures = {file.path for file in client.list_artifacts(parent.info.run_id, "figures")}
    assert figures > {"figures/sweep_parameters.png", "figures/panels_test.png"}
    shapes = run(sys.executable, "-c", LOAD_AND_PREDICT, cwd=tmp_path).stdout
    assert shapes.splitlines() == ["[(9, 70), (130, 41)]", "True"]  # with the model's own code


def test_a_grid_whose_trial_crashes_fails_and_a_retry_ends_in_its_table(cluster, tmp_path):
    data, out, log = write_patches(tmp_path / "d"), tmp_path / "grid", tmp_path / "log"
    command = [GEOSEMI, "sweep", "classify", "--data", data, "--out", out]
    command += ["--sweep-grid=method=supervised", "--steps=10", "--width=8", "--batch-size=4"]
    with started(log, *command) as driver:
        wait_until(lambda: "Trials 0/1" in log.read_text(), driver)  # it has reported once
        # By its log, since a busy runner's process has another name.
        prefix, own_log = re.compile(rb"\(TrialRunner pid=(\d+)"), out / "ray.log"
        runner = wait_until(lambda: prefix.search(own_log.read_bytes()), driver)
        psutil.Process(int(runner[1])).kill()
        assert driver.wait(DEADLINE) == 1
    assert (
        "Every trial failed. The first was trial 0 (method=supervised): The process that led"
        in (log.read_text())
    )
    assert "Traceback" not in log.read_text()
    assert tracked(out)[0].info.status == "FAILED"

    with started(log, *command, "--retry-failed") as driver:
        wait_until(lambda: "Trial 0 starts" in log.read_text(), driver)
        with hanging(cluster, "mlflow"):
            wait_until(lambda: cluster.named("RayTrainWorker"), driver)
        assert driver.wait(DEADLINE) == 0, log.read_text()
    (row,) = csv.DictReader((out / "comparison.csv").read_text("utf-8-sig").splitlines())
    parent, (child,) = tracked(out)
    assert float(row["test_oa_mean"]) == pytest.approx(child.data.metrics["test/oa"])
    assert (parent.info.status, child.info.status) == ("FINISHED", "FINISHED")
    assert "| supervised | 1" in parent.data.tags["mlflow.note.content"]
    assert (out / "trials/000/model/weights.safetensors").exists()
