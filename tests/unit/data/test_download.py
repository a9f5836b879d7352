"""Against a mirror of our own."""

import hashlib
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from datasets_ingest.errors import GeosemiError
from datasets_ingest.sources.downloads import DOWNLOADS
from geosemi.workflows.download import download

CONTENT, NAME = bytes(range(256)) * 9000, "UCMerced_LandUse.zip"


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    (tmp_path / "web").mkdir()
    (tmp_path / "web" / NAME).write_bytes(CONTENT)
    ours = DOWNLOADS["ucmerced"]._replace(md5=hashlib.md5(CONTENT).hexdigest())
    monkeypatch.setitem(DOWNLOADS, "ucmerced", ours)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "web")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_file_is_fetched_once_with_progress(mirror, tmp_path, messages):
    download("ucmerced", tmp_path / "out", mirror)
    assert "2 of 2 MB" in messages.text
    (tmp_path / "web" / NAME).unlink()
    download("ucmerced", tmp_path / "out", mirror)
    assert (tmp_path / "out" / NAME).read_bytes() == CONTENT


def test_a_wrong_or_missing_file_leaves_nothing(mirror, tmp_path):
    (tmp_path / "web" / NAME).write_bytes(CONTENT[1:])
    with pytest.raises(GeosemiError, match="is not the published file"):
        download("ucmerced", tmp_path / "out", mirror)
    with pytest.raises(GeosemiError, match=r"could not be fetched \(HTTP Error 404"):
        download("eurosat", tmp_path / "out", mirror)
    assert not list((tmp_path / "out").iterdir())


def test_the_users_file_is_kept_and_a_login_is_not_shown(mirror, tmp_path):
    (tmp_path / NAME).write_text("mine")
    with pytest.raises(GeosemiError, match="exists, and is another file"):
        download("ucmerced", tmp_path, mirror)
    with pytest.raises(GeosemiError, match="without a login") as raised:
        download("ucmerced", tmp_path / "out", mirror.replace("//", "//me:hunter2@"))
    assert "hunter2" not in str(raised.value)
