"""That the benchmarks' parts run and count rightly. Their speeds are no test's business."""

import http.server
import importlib
import os
import threading
import urllib.request
from functools import partial

import numpy as np
import pytest
import rasterio

from support import PROJECT, ingest_here, make_model, write_dataset, write_scene

FOLDER = PROJECT / "jobs/benchmarks"


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    return importlib.import_module


def test_every_benchmark_imports_and_is_in_the_manual(load):
    pages = [
        PROJECT / f"docs/reference/{name}.md" for name in ("benchmarks", "results", "paper-results")
    ]
    page = "".join(path.read_text() for path in pages)
    for script in FOLDER.glob("[a-z]*.py"):
        assert callable(load(script.stem).main)
        assert script.name in page


def test_both_loops_take_steps(load, tmp_path, monkeypatch):
    training = load("_training")
    monkeypatch.setattr(training, "steady_rate", partial(training.steady_rate, warm_up=0))
    store = ingest_here(write_dataset(tmp_path / "d"))
    assert load("_feeds").store_of(store.uri, tmp_path / "another") == store.uri
    settings = {"data": store.uri, "width": 2, "window": 32, "batch_size": 2}
    assert training.bare_rate("casd_auxiliary", settings, 1e-3) > 0
    assert load("berunda_step").plain(settings, 1e-3) > 0


def test_the_mosaic_is_striped_lzw_of_the_datas_pixels_and_is_mapped_without_ray(load, tmp_path):
    pixels, values = write_scene(tmp_path / "d", "a", shape=(512, 512))
    image, mask = tmp_path / "image.tif", tmp_path / "mask.tif"
    load("_mosaic").write_mosaic(str(tmp_path / "d"), image, mask, height=40)
    for path, expected in ((image, pixels), (mask, values[None])):
        with rasterio.open(path) as file:
            assert (file.profile["compress"], file.profile["tiled"]) == ("lzw", False)
            assert np.array_equal(file.read(), np.tile(expected, 20)[:, :40, :10_000])
    (model := make_model()).save(str(tmp_path / "model"))
    assert load("mapping").predict(str(tmp_path / "model"), image) > 0
    with rasterio.open(tmp_path / "maps/image.tif") as ours, rasterio.open(image) as source:
        assert (ours.read(1) == model.predict(source.read())).mean() > 0.999
    os.utime(tmp_path / "maps/image.tif", (0, 0))
    load("mapping").predict(str(tmp_path / "model"), image)
    assert (tmp_path / "maps/image.tif").stat().st_mtime, "a later round timed no mapping"


def test_the_relay_passes_everything_on_and_counts_it(load, tmp_path):
    (tmp_path / "file").write_bytes(content := np.random.default_rng(0).bytes(3_000_000))
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        relay = load("_latency").Relay(f"http://127.0.0.1:{server.server_port}", 0.001)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        assert [direct.open(f"{relay.endpoint}/file").read() for _ in range(2)] == [content] * 2
        server.shutdown()
    assert sum(relay.requests) == 2
    assert sum(relay.bytes) == pytest.approx(2 * len(content), abs=1000)
