"""Second commands, kills and failures at the start, on real Ray and S3."""

import json
import os
import signal
import sys
import threading
from contextlib import ExitStack

import pytest
import ray
from commands import run, started, wait_until

import geosemi
from datasets_ingest.storage import leases, uris
from geosemi import GeosemiError
from geosemi.artifacts.run_dir import locked
from geosemi.runtime import log_capture
from geosemi.runtime.ray_executor import RayExecutor
from geosemi.runtime.resources import MapPlan
from geosemi.runtime.session import ray_session
from geosemi.training.checkpoints import Checkpoints
from support import SHORT, ingest_here, write_dataset


@pytest.fixture
def quick_leases(monkeypatch):
    monkeypatch.setattr(leases, "HEARTBEAT_SECONDS", 0.3)


def test_of_two_commands_that_start_at_once_one_gets_the_folder(cluster, quick_leases, monkeypatch):
    out, together, create = "s3://geosemi/runs/contested", threading.Barrier(2), uris.create
    monkeypatch.setattr(uris, "create", lambda *file: (together.wait(60), create(*file)))

    def enter(stack):
        try:
            return stack.enter_context(locked(out))
        except GeosemiError as error:
            return str(error).partition(" into")[0]

    with ExitStack() as stack:
        assert set(uris.map_requests(enter, [stack] * 2)) == {False, "Another command is training"}
        with pytest.raises(GeosemiError, match="Another command is training"):
            geosemi.train("segment", out=out, data=cluster.data, engine="local", **SHORT)
    assert not uris.list_files(out)


@pytest.mark.filterwarnings("ignore:The last command")
def test_a_silent_lease_expires_and_its_holder_stops_once_it_notices(cluster, quick_leases):
    out = "s3://geosemi/runs/abandoned"
    uris.write_json(f"{out}/.lease/7", {"host": "a head that was lost", "process": 1})

    def lose_it():
        with locked(out) as waited:
            assert waited
            assert list(uris.list_files(out)) == [".lease/8"]
            uris.write_json(f"{out}/.lease/9", {})
            wait_until(lambda: False)

    with pytest.raises(GeosemiError, match="Another command has taken"):
        lose_it()


# Its upload of the second checkpoint never ends, while training goes on.
STUCK = """
import sys, time
from datasets_ingest.storage import uris
from geosemi.cli import main
upload = uris._upload
uris._upload = lambda path, uri: time.sleep(999) if "step-00000100" in uri else upload(path, uri)
from geosemi.methods.single_network import SingleNetworkMethod as Method
step = Method.step
Method.step = lambda self, batch: (print(f"at {batch.step}.", flush=True), step(self, batch))[1]
main(sys.argv[1:])
"""


def test_steps_go_on_during_an_upload_and_a_kill_then_resumes_exactly(cluster, tmp_path):
    settings = SHORT | {"method": "supervised", "steps": 150, "checkpoint_every": 50}
    settings |= {"data": ingest_here(write_dataset(tmp_path / "d")).uri, "engine": "local"}
    out, log = "s3://geosemi/runs/killed-in-upload", tmp_path / "log"
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in settings.items()]
    command = (sys.executable, "-c", STUCK, "train", "segment", f"--out={out}", *flags)
    with started(log, *command) as process:
        wait_until(lambda: "at 149." in log.read_text(), process)
    assert Checkpoints(f"{out}/checkpoints").steps() == [50]
    weights = [
        uris.read_bytes(
            f"{geosemi.train('segment', out=uri, **settings).out}/model/weights.safetensors"
        )
        for uri in (out, tmp_path / "calm")
    ]
    assert weights[0] == weights[1]


def test_a_log_reaches_the_bucket_while_it_grows(cluster, monkeypatch):
    monkeypatch.setattr(log_capture, "_SECONDS_BETWEEN_UPLOADS", 0.1)
    uris.write_bytes(log := "s3://geosemi/runs/growing/ray.log", b"earlier\n")
    with log_capture.redirect_output(log):
        print("first")
        wait_until(lambda: uris.read_bytes(log) == b"earlier\nfirst\n")
        print("last")
    assert uris.read_bytes(log) == b"earlier\nfirst\nlast\n"


def test_a_job_survives_a_lost_worker_and_one_that_kills_all_is_set_aside(cluster, tmp_path):
    def work(job):
        is_first_try = not (tried := tmp_path / job).exists()
        tried.touch()
        if job == "fatal" or (job == "unlucky" and is_first_try):
            os.kill(os.getpid(), signal.SIGKILL)
        return job

    jobs = ["unlucky", "fatal", "plain"]
    with ray_session():
        results = dict(
            (executor := RayExecutor()).attempt(work, jobs, plan := MapPlan(2, False, 1, 0.5))
        )
        first, second = ([*executor.map(lambda _: os.getpid(), [0], plan)] for _ in range(2))
        assert first == second  # a worker stays for the next pass
        executor.release()
        wait_until(lambda: ray.available_resources().get("CPU") == ray.cluster_resources()["CPU"])
    assert "it died 3 times" in str(results.pop(1))
    assert results == {0: "unlucky", 2: "plain"}


def test_a_process_group_that_cannot_start_gives_its_cause(cluster, tmp_path):
    job = ("ray", "job", "submit", "--runtime-env-json")
    broken = json.dumps({"env_vars": {"GLOO_SOCKET_IFNAME": "no-such-interface"}})
    store = ingest_here(write_dataset(tmp_path / "d")).uri
    command = ("geosemi", "train", "segment", "--method=supervised", f"--data={store}")
    printed = run(
        *job, broken, "--", *command, "--workers=2", "--max-restarts=0", fails=True
    ).stdout
    line = next(line for line in printed.splitlines() if "error: Training failed" in line)
    assert "no-such-interface" in line
