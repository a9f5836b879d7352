"""Each kind of remote storage, against a server on loopback. S3 has the cluster's tests."""

import base64
import os
import secrets
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import geosemi
from datasets_ingest.errors import GeosemiError
from datasets_ingest.ingest.scenes import ingest_scenes, plan_ingest
from datasets_ingest.layouts import scan
from datasets_ingest.storage import retry, uris
from datasets_ingest.stores.scenes import open_store
from servers import free_port, listening, serving
from support import ingest_here, make_model, read_raster, read_tile, write_dataset, write_scene

TOOLS = Path(sys.executable).parent


@pytest.fixture
def az(monkeypatch):
    if not (TOOLS / "azurite-blob").exists():
        pytest.skip("Azurite is absent: `make programs` installs it where there is npm")
    port, key = free_port(), base64.b64encode(secrets.token_bytes(32)).decode()
    monkeypatch.setenv(
        "AZURE_STORAGE_CONNECTION_STRING",
        f"DefaultEndpointsProtocol=http;AccountName=tests;AccountKey={key};"
        f"BlobEndpoint=http://127.0.0.1:{port}/tests;",
    )
    flags = ("--inMemoryPersistence", "--disableTelemetry", "--skipApiVersionCheck", "--silent")
    command = (TOOLS / "azurite-blob", "--blobHost", "127.0.0.1", "--blobPort", port, *flags)
    with listening(port, *command, env=os.environ | {"AZURITE_ACCOUNTS": f"tests:{key}"}):
        uris.filesystem("az://bucket").mkdir("bucket")
        yield "az://bucket"


@pytest.fixture
def gs(monkeypatch, tmp_path):
    port = free_port()
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", f"http://127.0.0.1:{port}")
    monkeypatch.setenv("GS_NO_SIGN_REQUEST", "YES")
    server = (TOOLS / "gcp-storage-emulator", "start", "--host=127.0.0.1", f"--port={port}")
    with listening(port, *server, "--in-memory", "--default-bucket=bucket", cwd=tmp_path):
        yield "gs://bucket"


@pytest.mark.parametrize("scheme", ["az", "gs"])
@pytest.mark.slow
def test_raw_files_in_a_bucket_become_the_same_store_there(scheme, request, tmp_path):
    bucket, local = request.getfixturevalue(scheme), ingest_here(write_dataset(tmp_path / "d"))
    for path, entry in uris.list_files(str(tmp_path / "d")).items():
        uris.copy(entry.uri, f"{bucket}/raw/{path}")
    ingest_scenes(plan_ingest(scan(f"{bucket}/raw"), f"{bucket}/store"))
    store = open_store(f"{bucket}/store")
    assert store.manifest.fingerprint() == local.manifest.fingerprint()
    assert all(map(np.array_equal, read_tile(store), read_tile(local)))
    assert not plan_ingest(scan(f"{bucket}/raw"), store.uri).pending
    with pytest.raises(GeosemiError, match="nothing does not exist"):
        uris.read_bytes(f"{bucket}/nothing")


def test_a_conditional_write_keeps_the_first_file(az):
    for content in (b"first", b"second"):
        uris.create(f"{az}/lease", content)
    assert uris.read_bytes(f"{az}/lease") == b"first"


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr("fsspec.filesystem", lambda *args, **options: __import__("no_such_module"))
    with pytest.raises(GeosemiError, match=r"pip install '\.\[gcs\]'"):
        uris.find_file("gs://bucket/a.tif")


def test_a_model_a_scene_a_zip_and_a_store_are_read_from_the_web(tmp_path):
    local = ingest_here(write_dataset(tmp_path / "d"))
    shutil.make_archive(tmp_path / "d", "zip", tmp_path / "d")
    write_scene(tmp_path, "a")
    make_model().save(str(tmp_path / "run/model"))
    (expected,) = geosemi.predict(tmp_path / "run", tmp_path / "images", out=tmp_path / "local")
    with serving(tmp_path) as web:
        (ours,) = geosemi.predict(f"{web.url}/run", f"{web.url}/images/a.tif", out=tmp_path / "web")
        from_zip = ingest_here(f"{web.url}/d.zip", tmp_path / "zip-store")
        assert np.array_equal(read_tile(open_store(f"{web.url}/d-store"))[1], read_tile(local)[1])
        with pytest.raises(GeosemiError, match="can only be read"):
            geosemi.predict(tmp_path / "run", tmp_path / "images", out=f"{web.url}/maps")
    assert np.array_equal(read_raster(ours), read_raster(expected))
    assert from_zip.manifest.fingerprint() == local.manifest.fingerprint()


def test_a_web_servers_failures_are_not_taken_for_missing_files(tmp_path, monkeypatch):
    (tmp_path / "a").write_text("text")
    with serving(tmp_path) as web:
        assert uris.find_file(f"{web.url}/b") is None
        for status, message in ((403, "access is denied"), (503, r"failed \(503\)")):
            web.refuse(status)
            with pytest.raises(GeosemiError, match=message):
                uris.find_file(f"{web.url}/a")
        monkeypatch.setenv(retry.RETRY_SECONDS, "60")
        web.refuse(503, times=2)
        assert uris.find_file(f"{web.url}/a").size == 4
    monkeypatch.delenv(retry.RETRY_SECONDS)
    with pytest.raises(GeosemiError, match="could not be reached"):
        uris.find_file(f"{web.url}/a")


@pytest.mark.parametrize("uri", ["https://me:hunter2@host/a", "https://host/a?sig=hunter2"])
def test_an_address_with_a_secret_is_refused_and_not_shown(uri):
    with pytest.raises(GeosemiError, match="would be recorded") as raised:
        uris.resolve(uri)
    assert "hunter2" not in str(raised.value)
