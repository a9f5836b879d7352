"""No cluster and no set-up: embedded Ray and SQLite."""

import json
import os
import shutil
import socket
import sys
import time
import urllib.request
import zipfile
from contextlib import suppress

import matplotlib.image
import numpy as np
import psutil
import rasterio
import timm
import torch
from commands import DEADLINE, GEOSEMI, run, started, wait_until
from mlflow import MlflowClient

import geosemi
from datasets_ingest.schema.geometry import Box
from geosemi.inference.image_input import ImageInput
from geosemi.inference.segmentation.scenes import MapJob, map_scene
from geosemi.inference.segmentation.sliding_window import PredictConfig
from support import PROJECT, make_model, make_scene, place, write_dataset

ON_EMBEDDED_RAY = """
import atexit, json, os, signal, sys, time
import geosemi, ray
from geosemi.runtime.session import ray_session
from host_state import assert_unchanged, host_state

@ray.remote
class Hanging:
    def describe(self):
        atexit.register(lambda: (signal.signal(signal.SIGTERM, signal.SIG_IGN), time.sleep(60)))
        return os.getpid(), os.nice(0)

train, before = geosemi.train, host_state()
train("segment", out=sys.argv[1], engine="ray")
assert_unchanged(before)
with ray_session():  # a second Ray in this process, with another token
    described = ray.get((actor := Hanging.remote()).describe.remote())
    del actor
    time.sleep(2)
print(*described)
"""


def test_a_local_run_resumes_on_an_embedded_ray_that_leaves_nothing_behind(tmp_path):
    local, resumed = tmp_path / "local", tmp_path / "resumed"
    settings = {"steps": 12, "width": 4, "window": 32, "batch_size": 4, "checkpoint_every": 6}
    settings |= {"method": "consistency", "threads": 2}
    geosemi.train("segment", data=write_dataset(tmp_path / "d"), out=local, **settings)
    redone = shutil.ignore_patterns("metrics.json", "model", "*12*")
    shutil.copytree(local, resumed, ignore=redone)

    result = run(sys.executable, "-c", ON_EMBEDDED_RAY, resumed)
    assert [line for line in result.stderr.splitlines() if "core_worker.cc" not in line] == []
    assert "through Ray" in result.stdout
    assert "Resuming from step 6" in result.stdout
    assert "Started a local Ray instance" in (resumed / "ray.log").read_text()
    for name in ("model/weights.safetensors", "metrics.json"):
        assert (resumed / name).read_bytes() == (local / name).read_bytes()

    pid, niceness = map(int, result.stdout.split()[-2:])
    assert niceness == os.nice(0)
    with suppress(psutil.NoSuchProcess):
        assert psutil.Process(pid).status() == psutil.STATUS_ZOMBIE


def test_the_wheel_trains_on_generated_scenes_away_from_the_checkout(tmp_path, monkeypatch):
    run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=PROJECT)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "installed")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "installed"))
    monkeypatch.delenv("GEOSEMI_RUNS")
    monkeypatch.chdir(tmp_path)
    where = "import geosemi, datasets_ingest; print(geosemi.__file__, datasets_ingest.__file__)"
    assert run(sys.executable, "-c", where).stdout.count(str(tmp_path / "installed")) == 2

    torch.manual_seed(0)
    torch.save(timm.create_model("test_resnet").state_dict(), "weights.pth")
    encoder = (
        "--encoder=test_resnet",
        "--weights=weights.pth",
        "--no-freeze-norm",
        "--encoder-lr-mult=1",
    )
    flags = ("--method=consistency", "--auxiliary=kmeans", "--steps=100", "--batch-size=8")
    result = run(GEOSEMI, "train", "segment", *encoder, *flags, "--register=mine")
    lines = result.stdout.splitlines()
    assert "GENERATED" in lines[0]
    assert "GENERATED" in lines[-1]
    assert result.stderr == ""
    assert "models:/mine/1" in result.stdout
    (out,) = tmp_path.glob("runs/segment-*")
    assert json.loads((out / "metrics.json").read_text())["test"]["miou"] > 0.6
    assert len(list(out.glob("predictions/*.tif"))) == 8
    assert "in this process" in result.stdout
    assert not (out / "ray.log").exists()
    (tracked,) = MlflowClient(f"sqlite:///{tmp_path}/runs/mlflow.db").search_runs(["1"])
    assert (tracked.info.status, tracked.data.tags["data.generated"]) == ("FINISHED", "true")
    assert any(key.startswith("pseudo_labels_kept/") for key in tracked.data.metrics)
    height, width = matplotlib.image.imread(out / "figures/panels_test.png").shape[:2]
    assert width / height > 0.9  # four rows, and a fourth column for the clusters

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with started(tmp_path / "ui.log", GEOSEMI, "ui", "--port", port, "--no-browser") as ui:
        try:
            wait_until(lambda: f"127.0.0.1:{port}" in (tmp_path / "ui.log").read_text(), ui)
            url = f"http://127.0.0.1:{port}/api/2.0/mlflow/runs/get?run_id={tracked.info.run_id}"
            assert json.load(urllib.request.urlopen(url))["run"]["info"]["status"] == "FINISHED"
        finally:
            servers = psutil.Process(ui.pid).children(recursive=True)
            ui.terminate()
            assert ui.wait(DEADLINE) == 0
    assert not psutil.wait_procs(servers, 30)[1]


def write_full_size_tile(folder, rows=10_000):
    """Striped LZW, as large tiles are distributed."""
    image, mask = make_scene(shape=(500, 10_000), values=range(1, 5))
    for kind, pixels in (("images", image), ("masks", mask[None])):
        (folder / kind).mkdir(parents=True)
        profile = {"count": len(pixels), "dtype": "uint8", "crs": "EPSG:2154", "transform": place()}
        with rasterio.open(
            folder / kind / "big.tif", "w", "GTiff", 10_000, rows, compress="lzw", **profile
        ) as file:
            for top in range(0, rows, 500):
                file.write(np.roll(pixels, top, axis=2), window=((top, top + 500), (0, 10_000)))


def test_a_full_size_tile_needs_under_2_gb_in_any_process_and_leaves_no_seam(tmp_path):
    write_full_size_tile(tmp_path / "d")
    flags = ["--steps=4", "--width=2", "--window=512", "--batch-size=2", "--overlap=0.05"]
    flags.append("--auxiliary=kmeans")
    peaks = {}
    with started(
        tmp_path / "log",
        GEOSEMI,
        "train",
        "minifrance_semisup",
        "--data",
        tmp_path / "d",
        "--out",
        tmp_path / "out",
        *flags,
    ) as driver:
        while driver.poll() is None:
            with suppress(psutil.NoSuchProcess):
                for process in (top := psutil.Process(driver.pid), *top.children(recursive=True)):
                    peaks[process.pid] = max(peaks.get(process.pid, 0), process.memory_info().rss)
            time.sleep(0.25)
    assert driver.returncode == 0, (tmp_path / "log").read_text()

    assert max(peaks.values()) < 2e9
    metrics = json.loads((tmp_path / "out/metrics.json").read_text())
    assert abs(metrics["test"]["pixels"] - 15e6) < 2e6

    model = make_model(range(1, 5), window=512, per_pixel=True)
    write_full_size_tile(tmp_path / "strip", rows=1500)  # as wide, so it is cut into panels too
    job = MapJob(ImageInput(str(tmp_path / "strip/images/big.tif")), str(tmp_path / "map.tif"))
    map_scene(
        job, model.card, model.sliding(PredictConfig(precision="float32"), torch.device("cpu"))
    )
    with rasterio.open(job.image) as image, rasterio.open(job.map) as ours, torch.no_grad():
        assert ours.shape == (1500, 10_000)
        for box in Box(0, 0, 1500, 10_000).cut(250, 10_000):
            pixels = (torch.from_numpy(image.read(window=box.window))[None] - 110.0) / 50
            logits = model.network(pixels.contiguous(memory_format=torch.channels_last))[0]
            chosen = torch.from_numpy(ours.read(window=box.window)).long() - 1
            # The class of the whole-image map, or one that ties with it in float32.
            assert (logits.amax(0) - logits.gather(0, chosen)).max() < 1e-6
