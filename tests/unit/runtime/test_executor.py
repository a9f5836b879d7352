"""The rule of `--engine auto`, and doing without Ray's private API."""

import os
import re
import socket
import sys
from contextlib import ExitStack

import pytest

from geosemi.engine.data import plan_store, workload_of
from geosemi.runtime import ray_compat
from geosemi.runtime.executor import LocalExecutor, Workload, choose_engine
from geosemi.settings import ComputeConfig, DataConfig, DeviceConfig, EngineConfig
from support import PROJECT, ingest_here, write_scene


@pytest.mark.parametrize(
    ("cpus", "gpus", "settings", "workload", "expected"),
    [
        (16, 0, {}, {}, "local"),
        (16, 0, {"workers": 2}, {}, "ray"),
        (16, 1, {}, {"scenes": 9}, "local"),
        (16, 2, {}, {}, "ray"),
        (16, 2, {"device": "cpu"}, {}, "local"),
        (16, 2, {"workers": 1}, {}, "local"),
        (16, 0, {}, {"scenes": 9}, "ray"),
        (16, 2, {}, {"scenes": 1}, "local"),
        (2, 0, {}, {"scenes": 9}, "local"),
        (2, 0, {}, {"needs_scheduler": True}, "ray"),
        (2, 0, {}, {"ingest_jobs": 80, "ingest_seconds": 5}, "local"),
        (2, 0, {}, {"ingest_jobs": 8, "ingest_seconds": 100}, "ray"),
        (2, 0, {}, {"ingest_jobs": 1, "ingest_seconds": 100}, "local"),
        (1, 0, {}, {"ingest_jobs": 8, "ingest_seconds": 100}, "local"),
        (2, 0, {"engine": "ray"}, {}, "ray"),
        (16, 2, {"engine": "local"}, {"needs_scheduler": True}, "local"),
    ],
)
def test_auto_takes_ray_only_where_it_pays(monkeypatch, cpus, gpus, settings, workload, expected):
    monkeypatch.setattr("joblib.cpu_count", lambda: cpus)
    monkeypatch.setattr("torch.cuda.device_count", lambda: gpus)
    assert choose_engine(DeviceConfig(**settings), Workload(**workload)) == expected


def test_the_local_engine_plans_one_worker_on_any_machine(monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 16)
    monkeypatch.setattr("torch.cuda.device_count", lambda: 4)
    capacity = LocalExecutor().capacity
    assert capacity.plan_training(ComputeConfig(), 8)[:2] == (1, True)
    assert capacity.plan_prediction(DeviceConfig(device="cpu"), 99)[:3] == (1, False, 16)


def test_an_ingests_estimate_follows_the_pixels_that_are_left(tmp_path):
    write_scene(tmp_path / "small", "a")
    write_scene(tmp_path / "large", "a", shape=(2000, 2000))

    def seconds(name):
        planned = plan_store(DataConfig(data=tmp_path / name), str(tmp_path / f"{name}-store"))
        return workload_of([planned]).ingest_seconds

    assert seconds("large") > 10 * seconds("small") > 0
    ingest_here(tmp_path / "large")
    assert seconds("large") == 0


def test_auto_finds_the_cluster_that_ray_start_has_recorded(tmp_path, monkeypatch):
    from ray._private.utils import write_ray_address

    monkeypatch.delenv("RAY_ADDRESS")
    monkeypatch.setenv("RAY_TMPDIR", str(tmp_path))
    os.mkdir(tmp_path / "ray")
    with socket.create_server(("127.0.0.1", 0)) as head:
        write_ray_address(f"127.0.0.1:{head.getsockname()[1]}")
        assert choose_engine(EngineConfig(), Workload()) == "ray"
    assert choose_engine(EngineConfig(), Workload()) == "local"


def test_a_missing_private_import_is_reported_once_and_done_without(monkeypatch, messages):
    assert ray_compat.train_callbacks()
    monkeypatch.setattr(ray_compat, "_reported", set())
    monkeypatch.setitem(sys.modules, "ray.train.v2._internal.execution.callback", None)
    monkeypatch.delattr("ray._private.ray_constants.ENABLE_RAY_CLUSTER")
    with ExitStack() as stack:
        ray_compat.stay_on_loopback(stack)
    assert ray_compat.train_callbacks() is ray_compat.train_callbacks() is None
    assert len(messages.records) == 2
    assert "Ray Train may start workers for a run that has been killed" in messages.text


def test_private_ray_imports_are_in_one_file():
    private = re.compile(r"^\s*(from|import) ray[\w.]*(\._|\.v2|\.generated)", re.MULTILINE)
    files = [p.name for p in PROJECT.glob("platform/**/*.py") if private.search(p.read_text())]
    assert files == ["ray_compat.py"]
