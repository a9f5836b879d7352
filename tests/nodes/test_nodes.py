"""A head and worker nodes that share only S3 and MLflow. The tests run in this order."""

import base64
import json
import shlex
import time
import urllib.error
import urllib.request
from contextlib import suppress

import numpy as np
import psutil
import pytest
from hosts import ADDRESSES, wait_until
from ray.autoscaler._private.fake_multi_node.node_provider import (
    FAKE_HEAD_NODE_ID,
    FakeMultiNodeProvider,
)

from datasets_ingest.storage import uris
from datasets_ingest.storage.retry import RETRY_SECONDS
from datasets_ingest.stores.scenes import open_store
from geosemi.feed.reader import WindowSource
from geosemi.feed.sampler import FeedConfig
from geosemi.training.checkpoints import Checkpoints
from manifests import JOBS
from support import ingest_here, write_dataset

STEPS, STORE, RUNS = 300, "s3://geosemi/store", "s3://geosemi/runs"
FLAGS = [f"--data={STORE}", f"--steps={STEPS}", "--width=4", "--window=64", "--log-every=1"]
FLAGS += ["--checkpoint-every=20", "--val-every=100", "--precision=float32"]
FLAGS += ["--auxiliary=kmeans"]  # the hosts have no hub


@pytest.fixture(autouse=True)
def outside(site, monkeypatch):
    """This process is a laptop that forwards the ports."""
    for name, value in site.hosts["head"].variables.items():
        if name.startswith(("AWS_", "MLFLOW_")):
            monkeypatch.setenv(name, value.replace("//s3", f"//{ADDRESSES['s3']}"))
    if not uris.find_file(STORE, "manifest.json"):
        folder = site.hosts["head"].path("/tmp/data")
        for path, entry in uris.list_files(ingest_here(write_dataset(folder)).uri).items():
            uris.copy(entry.uri, uris.join(STORE, path))


def submission(*words):
    return ["ray", "job", "submit", "--address=http://head:8265", "--", *words]


def train(out, *flags):
    script = shlex.split(JOBS["train"]["spec"]["entrypoint"])[:2]
    return submission(*script, *FLAGS, f"--out={RUNS}/{out}", *flags)


def runs_actor(host, name):
    for process in host.processes():
        with suppress(psutil.Error):
            if f"ray::{name}" in " ".join(process.cmdline()):
                return True
    return False


def ask_mlflow(path, password=None, host="mlflow:5000"):
    login = base64.b64encode(f"admin:{password}".encode()).decode()
    headers = {"Host": host} | ({"Authorization": f"Basic {login}"} if password else {})
    url = f"http://{ADDRESSES['mlflow']}:5000/api/2.0/mlflow/{path}"
    try:
        return json.load(urllib.request.urlopen(urllib.request.Request(url, headers=headers)))
    except urllib.error.HTTPError as error:
        return error.code


def test_mlflow_and_ray_refuse_a_request_without_the_login(site):
    path, password = "experiments/get?experiment_id=0", site.secrets["mlflow"]["password"]
    assert ask_mlflow(path, password)["experiment"]["name"] == "Default"
    assert [ask_mlflow(path), ask_mlflow(path, "wrong")] == [401, 401]
    assert ask_mlflow(path, password, host="elsewhere:5000") == 403
    assert "experiment" in ask_mlflow(path, password, host="mlflow.geosemi:5000")
    with pytest.raises(urllib.error.HTTPError, match="401"):
        urllib.request.urlopen(f"http://{ADDRESSES['head']}:8265/api/jobs/")


def test_the_doctor_sees_every_node_and_says_what_to_fix(site):
    head = site.hosts["head"]
    printed = head.run(submission("geosemi", "doctor", f"--data={STORE}")).stdout
    assert printed.count("http://mlflow:5000 answers, and lets this node in") == 3
    assert all(f"GPUs, {name}\n" in printed for name in ("head", "node-a", "node-b"))
    assert "Between 2 nodes\n  ok   network   all-reduce at" in printed

    wrong = {
        "GEOSEMI_RUNS": "/tmp/runs",
        "MLFLOW_TRACKING_URI": f"http://{ADDRESSES['mlflow']}:5000",
    }
    printed = head.run("geosemi doctor --data /tmp/data", fails=True, **wrong).stdout
    assert printed.count("FIX  runs      /tmp/runs is on the driver's own disk") == 2
    assert printed.count("FIX  data      /tmp/data does not exist here") == 2
    assert printed.count("its --allowed-hosts lacks this name") == 3


@pytest.mark.parametrize(
    ("flags", "variables", "message"),
    [
        (
            "--data /tmp/data",
            {},
            "/tmp/data is not there: it is on the driver's own disk. Use an s3",
        ),
        (f"--data {STORE} --out /tmp", {}, "/tmp is not there"),
        (
            f"--data {STORE}",
            {"MLFLOW_TRACKING_PASSWORD": "wrong"},
            "wants MLFLOW_TRACKING_USERNAME",
        ),
    ],
)
def test_what_cannot_work_is_refused_before_training(site, flags, variables, message):
    printed = (
        site.hosts["head"].run(f"geosemi train segment {flags}", fails=True, **variables).stdout
    )
    assert message in printed
    assert "Training" not in printed
    assert "Traceback" not in printed


def test_windows_that_are_read_during_an_outage_are_right(site, tmp_path, monkeypatch):
    """A job's readers are so far ahead that the outage below may pass them by."""
    local, uri = (
        ingest_here(write_dataset(tmp_path / "d", shape=(1500, 1500))),
        "s3://geosemi/large",
    )
    for path, entry in uris.list_files(local.uri).items():
        uris.copy(entry.uri, uris.join(uri, path))
    monkeypatch.setenv(RETRY_SECONDS, "300")
    config = FeedConfig(window=64, batch_size=2)
    ours, theirs = (WindowSource(store, config, True).open() for store in (open_store(uri), local))
    ours([0], 0, 1)  # some files are open, and some are not
    with site.without_s3():
        read = ours(range(1, 20), 0, 1)
    assert all(map(np.array_equal, read, theirs(range(1, 20), 0, 1)))


def last_state(out):
    return Checkpoints(f"{RUNS}/{out}/checkpoints").load_latest(pytest.fail)


def losses(out):
    return [(step, values["loss/total"]) for step, values in last_state(out)["history"]]


def test_a_job_outlives_a_lost_node_and_an_outage_of_s3_with_the_same_result(site, tmp_path):
    hosts, log = site.hosts, tmp_path / "log"
    checkpoints = Checkpoints(f"{RUNS}/rough/checkpoints")
    job = hosts["head"].start(train("rough", "--workers=2"), log)

    def reached(step):
        assert job.poll() is None, log.read_text()
        return max(checkpoints.steps(), default=0) >= step

    wait_until(lambda: reached(40))
    assert all(runs_actor(hosts[name], "RayTrainWorker") for name in ("node-a", "node-b"))
    hosts["node-a"].kill()
    site.start_node("node-c")
    wait_until(lambda: reached(120))
    assert not reached(STEPS - 40)
    with site.without_s3():
        assert job.poll() is None
    mapped_on = set()
    while job.poll() is None:
        mapped_on |= {name for name in ("node-b", "node-c") if runs_actor(hosts[name], "MapWorker")}
        time.sleep(0.5)
    assert job.returncode == 0, log.read_text()
    assert log.read_text().count("Training restarted") == 1
    assert mapped_on == {"node-b", "node-c"}

    hosts["head"].run(train("calm", "--workers=2"))
    assert [step for step, _ in losses("rough")] == list(range(1, STEPS + 1))
    assert losses("rough") == losses("calm")
    for name in ("model/weights.safetensors", "metrics.json"):
        assert uris.read_bytes(f"{RUNS}/rough/{name}") == uris.read_bytes(f"{RUNS}/calm/{name}")

    password = site.secrets["mlflow"]["password"]
    run = json.loads(uris.read_bytes(f"{RUNS}/rough/geosemi-run.json"))["mlflow_run"]
    assert ask_mlflow(f"runs/get?run_id={run}", password)["run"]["info"]["status"] == "FINISHED"
    logged = ask_mlflow(f"metrics/get-history?run_id={run}&metric_key=loss/total", password)
    assert sorted((m["step"], m["value"]) for m in logged["metrics"]) == losses("rough")
    assert any(
        f"{run}/artifacts/figures/" in path for path in uris.list_files("s3://geosemi/mlflow")
    )
    everything = log.read_text() + uris.read_bytes(f"{RUNS}/rough/ray.log").decode()
    everything += hosts["mlflow"].log.read_text()
    assert not [
        key for of in site.secrets.values() for key, value in of.items() if value in everything
    ]


def test_the_cluster_check_uses_every_node(site):
    job = submission("python", "jobs/cluster_check.py", f"--data={STORE}", f"--out={RUNS}/check")
    assert (
        "Training restarted from step 4: a worker process died"
        in site.hosts["head"].run(job).stdout
    )
    report = json.loads(uris.read_bytes(f"{RUNS}/check/check.json"))
    assert (report["workers"], report["resumed_from_step"]) == (2, 4)
    assert report["projected_hours"] * 3600 * report["windows_per_second"] == pytest.approx(4.5e6)
    assert uris.find_file(f"{RUNS}/check/map.tif")
    assert not uris.list_files(f"{RUNS}/check/checkpoints")
    assert report["all_reduce_gbit_per_second"] > 0


def test_a_run_of_two_workers_resumes_on_one(site):
    earlier = Checkpoints(f"{RUNS}/calm/checkpoints").steps()[0]
    for name in ("geosemi-run.json", f"checkpoints/step-{earlier:08d}.safetensors"):
        uris.copy(f"{RUNS}/calm/{name}", f"{RUNS}/fewer/{name}")
    printed = site.hosts["head"].run(train("fewer", "--workers=1")).stdout
    assert f"Resuming from step {earlier}" in printed
    ours, theirs = losses("fewer"), losses("calm")
    assert (len(ours), ours[:earlier]) == (STEPS, theirs[:earlier])
    # Batch statistics are each worker's own, so the losses are close and not equal.
    assert sum(loss for _, loss in ours[earlier:]) == pytest.approx(
        sum(loss for _, loss in theirs[earlier:]), rel=0.2
    )


def test_a_sweep_spreads_its_trials_over_the_nodes(site):
    script = shlex.split(JOBS["sweep"]["spec"]["entrypoint"])[:2]
    flags = [flag for flag in FLAGS if not flag.startswith(("--steps", "--val-every"))]
    flags += ["--steps=40", "--val-every=10", "--trials=2", "--concurrent=2"]
    printed = site.hosts["head"].run(submission(*script, *flags, "--register=ortho")).stdout
    assert "2 at a time" in printed
    assert ", 0 failed." in printed
    assert "models:/ortho/1" in printed


def test_a_sweep_and_the_doctor_on_a_cluster_that_scales_up_from_a_bare_head(site, tmp_path):
    """Ray's real autoscaler, with its test provider, whose nodes are processes beside the head."""
    for name in ("head", "node-a", "node-b", "node-c"):
        if name in site.hosts:
            site.hosts[name].kill()
    sizes = {
        "ray.head.default": ({"CPU": 0}, 0),
        "cpu": ({"CPU": 1}, 2),
        "gpu": ({"CPU": 1, "GPU": 1}, 1),
    }
    commands = (
        "initialization",
        "setup",
        "head_setup",
        "worker_setup",
        "head_start_ray",
        "worker_start_ray",
    )
    config = {
        "cluster_name": "elastic",
        "max_workers": 3,
        "auth": {},
        "file_mounts": {},
        "cluster_synced_files": [],
        **{f"{kind}_commands": [] for kind in commands},
        "provider": {
            "type": "external",  # by its own name, it wants a file that Ray's wheel lacks
            "module": f"{FakeMultiNodeProvider.__module__}.FakeMultiNodeProvider",
            "use_node_id_as_ip": True,
            "disable_node_updaters": True,
            "disable_launch_config_check": True,
            "launch_multiple": True,
            "head_node_id": FAKE_HEAD_NODE_ID,
        },
        "head_node_type": "ray.head.default",
        "available_node_types": {
            name: {"resources": resources, "max_workers": most, "node_config": {}}
            for name, (resources, most) in sizes.items()
        },
    }
    head = site.start_node(
        "elastic",
        files={"autoscaling.json": json.dumps(config)},
        flags=["--autoscaling-config=autoscaling.json"],
        GEOSEMI_SCALES_TO="2x1cpu,1x1cpu+1gpu",
        RAY_FAKE_CLUSTER="1",
        RAY_enable_autoscaler_v2="1",
        RAY_CLOUD_INSTANCE_ID=FAKE_HEAD_NODE_ID,
        RAY_OVERRIDE_NODE_ID_FOR_TESTING=FAKE_HEAD_NODE_ID,
    )
    head.variables.pop("RAY_OVERRIDE_NODE_ID_FOR_TESTING")
    assert "--wake starts" in head.run("geosemi doctor").stdout
    refused = head.run(f"geosemi train segment --data {STORE} --out run", fails=True).stdout
    assert "which the nodes that the autoscaler starts cannot see" in refused

    for path, entry in uris.list_files(str(write_dataset(tmp_path))).items():
        uris.copy(entry.uri, f"s3://geosemi/raw/{path}")
    flags = "--data s3://geosemi/raw --device cpu --steps 20 --width 4 --concurrent 2"
    printed = head.run(f"python jobs/table_minifrance_full.py {flags} --seed 0").stdout
    assert "2 finished, 0 pruned, 0 failed" in printed
    assert "| baseline " in printed
    assert "MLflow does not have these results" not in printed

    printed = head.run("geosemi doctor --wake", fails=True).stdout
    assert "Ray counts 1 GPU, but PyTorch" in printed
    assert "Found 1 problem" in printed
