"""What S3's refusals turn into, against a server of one file on loopback."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import repeat

import pytest

from datasets_ingest.errors import GeosemiError
from datasets_ingest.rasters.imagery import open_image
from datasets_ingest.storage import retry, uris

CONTENT = b"not a raster"


class OneFile(BaseHTTPRequestHandler):
    def do_HEAD(self):
        self.answer(200, CONTENT)

    def do_GET(self):
        self.server.seen.append(self.headers)
        status, code = next(self.server.refusals, (200, ""))
        body = f"<Error><Code>{code}</Code><Message>no</Message></Error>".encode()
        self.answer(status, body := body if code else CONTENT)
        self.wfile.write(body)

    def answer(self, status, body):
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), OneFile) as served:
        served.seen, served.refusals = [], iter(())
        threading.Thread(target=served.serve_forever, daemon=True).start()
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{served.server_port}")
        yield served
        served.shutdown()


def test_a_refused_get_is_not_taken_for_a_damaged_file(server):
    with pytest.raises(GeosemiError, match="remove it"), open_image("s3://bucket/a.tif"):
        pass
    server.refusals = repeat((403, "AccessDenied"))
    with pytest.raises(GeosemiError, match=r"denied.*kms:Decrypt"), open_image("s3://bucket/a.tif"):
        pass


@pytest.mark.parametrize("refusal", [(429, "TooManyRequests"), (400, "RequestTimeout")])
def test_throttling_and_timeouts_are_retried(server, monkeypatch, refusal):
    monkeypatch.setenv(retry.RETRY_SECONDS, "60")
    monkeypatch.setattr(retry, "_LONGEST_PAUSE", 0)
    server.refusals = repeat(refusal, 2)  # the client's own two tries
    assert uris.read_bytes("s3://bucket/a.tif") == CONTENT


@pytest.mark.parametrize(
    ("variable", "value", "header", "before", "after"),
    [
        ("AWS_NO_SIGN_REQUEST", "YES", "Authorization", True, False),
        ("AWS_REQUEST_PAYER", "requester", "x-amz-request-payer", False, True),
    ],
)
def test_public_and_requester_pays_buckets(
    server, monkeypatch, variable, value, header, before, after
):
    uris.read_bytes("s3://bucket/a.tif")
    monkeypatch.setenv(variable, value)
    uris.read_bytes("s3://bucket/a.tif")
    assert [header in server.seen[request] for request in (0, -1)] == [before, after]
