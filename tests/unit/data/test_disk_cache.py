"""The cache of remote tiles, against a web server on loopback."""

import os
import time

import numpy as np
import pytest

from datasets_ingest.errors import GeosemiError, GeosemiWarning
from datasets_ingest.storage import disk_cache, retry
from datasets_ingest.storage.disk_cache import CACHE_DIR, CACHE_GB, DiskCache
from datasets_ingest.stores.scenes import open_store
from geosemi.feed.reader import WindowSource
from geosemi.feed.sampler import FeedConfig
from servers import serving
from support import ingest_here, write_dataset

CONFIG = FeedConfig(window=32, batch_size=4)


@pytest.fixture
def web(tmp_path, monkeypatch):
    monkeypatch.setenv(CACHE_DIR, str(tmp_path / "cache"))
    with serving(tmp_path) as server:
        yield server


def copies(tmp_path):
    return [path for path in tmp_path.glob("cache/*/*") if len(path.name) == 32]


def assert_same_windows(local, web, steps=range(30)):
    ours, theirs = (
        WindowSource(store, CONFIG, True).open()(steps, 0, 1)
        for store in (open_store(f"{web.url}/d-store"), local)
    )
    assert all(map(np.array_equal, ours, theirs))


@pytest.mark.parametrize(("gigabytes", "cached"), [("1", 6), ("0.00003", 3), ("0", 0)])
def test_samples_are_the_same_whatever_fits(web, tmp_path, monkeypatch, gigabytes, cached):
    monkeypatch.setenv(CACHE_GB, gigabytes)
    assert_same_windows(local := ingest_here(write_dataset(tmp_path / "d")), web)
    assert sum(path.stat().st_size for path in copies(tmp_path)) <= 1e9 * float(gigabytes)
    assert len(copies(tmp_path)) == cached
    web.seen()
    assert_same_windows(local, web, range(30, 60))
    if cached == 6:
        assert web.seen() == ["/d-store/manifest.json"]


def test_a_damaged_copy_is_fetched_again(web, tmp_path, monkeypatch):
    monkeypatch.setenv(retry.RETRY_SECONDS, "60")
    assert_same_windows(local := ingest_here(write_dataset(tmp_path / "d")), web)
    max(copies(tmp_path), key=os.path.getsize).write_bytes(b"damaged")
    assert_same_windows(local, web)


def test_a_large_file_arrives_in_the_background_and_a_changed_one_anew(web, tmp_path, monkeypatch):
    monkeypatch.setattr(disk_cache, "_SMALL_BYTES", 0)
    for content in ("first", "other"):
        (tmp_path / "a").write_text(content)
        cache, deadline = DiskCache(), time.monotonic() + 60
        while (path := cache.path(f"{web.url}/a")).startswith("http"):
            assert time.monotonic() < deadline
            time.sleep(0.01)
        assert (tmp_path / path).read_text() == content


def test_only_idle_files_make_room(web, tmp_path, monkeypatch):
    monkeypatch.setenv(CACHE_GB, "1.5e-6")
    for name in "ab":
        (tmp_path / name).write_bytes(bytes(1000))
    first = DiskCache().path(f"{web.url}/a")
    assert DiskCache().path(f"{web.url}/b") == f"{web.url}/b"
    os.utime(first, (0, 0))
    assert [DiskCache().path(f"{web.url}/b")] == list(map(str, copies(tmp_path))) != [first]


def test_a_bad_size_is_refused_and_a_bad_folder_done_without(web, tmp_path, monkeypatch):
    (tmp_path / "cache").touch()
    with pytest.warns(GeosemiWarning, match="No cache in"):
        assert DiskCache().path(f"{web.url}/cache") == f"{web.url}/cache"
    monkeypatch.setenv(CACHE_GB, "20GB")
    with pytest.raises(GeosemiError, match="number of gigabytes"):
        DiskCache()
