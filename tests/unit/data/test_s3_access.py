"""GDAL gets the credentials, the region and the endpoint that botocore finds."""

import json
import os
import threading
import time
import warnings
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from rasterio.errors import RasterioIOError

import keyed_s3
from datasets_ingest.errors import GeosemiError
from datasets_ingest.rasters.gdal import RasterReader, forget_remote_files, gdal_env, reading
from datasets_ingest.schema.geometry import Box
from datasets_ingest.storage import uris
from servers import serving
from support import write_raster

PIXELS = np.random.default_rng(0).integers(1, 255, (1, 1024, 1024), np.uint8)
URI = "s3://bucket/a.tif"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("s3")
    write_raster(folder / "bucket/a.tif", PIXELS, tiled=True)
    with serving(folder, keyed_s3.__file__) as web:
        yield web.url, folder / "key"


@pytest.fixture
def profile(server, tmp_path, monkeypatch):
    """Nothing but a profile tells where the bucket is."""
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_DEFAULT_REGION"):
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_PROFILE", "work")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(config := tmp_path / "config"))
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "credentials"))
    config.write_text(f"[profile work]\nregion = eu-west-3\nendpoint_url = {server[0]}\n")
    server[1].write_text("first eu-west-3")
    forget_remote_files()
    return config


def issue_keys(folder, key):
    soon = (datetime.now(UTC) + timedelta(minutes=5)).isoformat()
    keys = {"AccessKeyId": key, "SecretAccessKey": "hunter2", "SessionToken": "t"}
    (folder / "keys.json").write_text(json.dumps({"Version": 1, "Expiration": soon} | keys))


def test_a_credentials_file_elsewhere_is_found(profile, tmp_path):
    keys = "[work]\naws_access_key_id = first\naws_secret_access_key = hunter2\n"
    (tmp_path / "credentials").write_text(keys)
    with gdal_env(sidecars=False):
        assert np.array_equal(RasterReader(URI).read(Box(0, 0, 1024, 1024))[0], PIXELS)
    assert "hunter2" not in str(os.environ)


def test_an_open_file_outlives_the_keys_that_it_was_opened_with(profile, server, tmp_path):
    profile.write_text(f"{profile.read_text()}credential_process = cat {tmp_path}/keys.json\n")
    issue_keys(tmp_path, "first")
    with gdal_env(sidecars=False):
        image = RasterReader(URI)
        assert np.array_equal(image.read(Box(0, 0, 9, 9))[0], PIXELS[:, :9, :9])
        server[1].write_text("second eu-west-3")
        issue_keys(tmp_path, "second")
        assert np.array_equal(image.read(Box(900, 0, 1024, 1024))[0], PIXELS[:, 900:])


def test_wrong_keys_and_a_failing_login_are_not_called_damage(profile, tmp_path):
    profile.write_text(f"{profile.read_text()}credential_process = cat {tmp_path}/keys.json\n")
    with pytest.raises(GeosemiError, match="no S3 credentials were found"), gdal_env():
        RasterReader(URI)
    issue_keys(tmp_path, "another")
    with pytest.raises(GeosemiError, match="access is denied"), gdal_env(sidecars=False):
        RasterReader(URI)


@pytest.mark.parametrize(
    ("text", "is_access"),
    [
        ("a.tif: Permission denied", True),
        ("HTTP response code: 403", True),
        ("HTTP response code on https://host/a.tif: 403", True),
        ("AWS_SECRET_ACCESS_KEY and AWS_NO_SIGN_REQUEST configuration options not defined", True),
        ("The provided token has expired.", True),
        ("Missing AZURE_STORAGE_ACCOUNT+(AZURE_STORAGE_ACCESS_KEY or ...)", True),
        (
            "'/data/credentials/denied.tif' not recognized as being in a supported file format",
            False,
        ),
        ("signature.tif, band 1: IReadBlock failed at X offset 0, Y offset 403", False),
    ],
)
def test_gdals_refusals_never_advise_removing_the_file(text, is_access):
    with pytest.raises(GeosemiError) as raised, reading("/data/a.vrt"):
        raise RasterioIOError(text)
    assert ("denied access" in str(raised.value)) == is_access != ("remove" in str(raised.value))


def test_threads_that_interleave_their_warning_filters_do_not_silence_ours():
    turns = threading.Barrier(2)

    def warp(number):
        if number:
            turns.wait()
        with warnings.catch_warnings(action="ignore"):
            for _ in range(2 if number else 3):
                turns.wait()
            time.sleep(0.05 * number)  # the second to enter is the last to leave

    before = list(warnings.filters)
    uris.map_requests(warp, [0, 1])
    assert warnings.filters == before
