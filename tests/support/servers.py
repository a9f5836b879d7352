"""Small servers on loopback: files over HTTP, and the emulators of Google's and Azure's storage."""

import json
import re
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager, suppress
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple


class Files(SimpleHTTPRequestHandler):
    """Serves ranges of files. A PUT sets the refusals, and returns the GETs since the last one."""

    def do_PUT(self):
        self.server.refusals = self.body()
        seen, self.server.seen = self.server.seen, []
        self.wfile.write(self.answer(200, json.dumps(seen).encode()))

    def body(self):
        return json.loads(self.rfile.read(int(self.headers["Content-Length"])))

    def refusal(self):
        pattern, statuses = self.server.refusals
        return statuses.pop() if statuses and re.search(pattern, self.path) else None

    def do_HEAD(self):
        self.send_file()

    def do_GET(self):
        self.server.seen.append(self.path)
        if self.path == "/bytes-sent":
            self.wfile.write(self.answer(200, str(sum(self.server.sent)).encode()))
            self.server.sent.clear()
            return
        with suppress(ConnectionError):
            self.server.sent.append(len(body := self.send_file()))
            self.wfile.write(body)

    def send_file(self):
        path = Path(self.translate_path(self.path))
        if status := self.refusal() or (not path.is_file() and 404):
            return self.answer(status, b"")
        content, headers = path.read_bytes(), {"ETag": f'"{path.stat().st_mtime_ns}"'}
        if not (asked := re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))):
            return self.answer(200, content, **headers)
        part = content[(first := int(asked[1])) : int(asked[2] or len(content)) + 1]
        headers["Content-Range"] = f"bytes {first}-{first + len(part) - 1}/{len(content)}"
        return self.answer(206, part, **headers)

    def answer(self, status, body, **headers):
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(body)}).items():
            self.send_header(name, str(value))
        self.end_headers()
        return body

    def log_message(self, *arguments):
        pass


class Web(NamedTuple):
    url: str

    def refuse(self, status=None, times=1000, pattern=""):
        """Returns the paths that were got since the last call."""
        body = json.dumps([pattern, [status] * times if status else []]).encode()
        return json.load(
            urllib.request.urlopen(urllib.request.Request(self.url, body, method="PUT"))
        )

    def bytes_sent(self):
        """Since the last call."""
        return int(urllib.request.urlopen(f"{self.url}/bytes-sent").read())

    def seen(self):
        return self.refuse()


@contextmanager
def serving(folder, script=__file__):
    """In a process of its own: GDAL holds the interpreter's lock during some requests."""
    with listening(port := free_port(), sys.executable, "-S", script, folder, port):
        yield Web(f"http://127.0.0.1:{port}")


def serve(handler):
    folder, port = sys.argv[1:]
    server = ThreadingHTTPServer(("127.0.0.1", int(port)), partial(handler, directory=folder))
    server.seen, server.sent, server.refusals = [], [], ("", [])
    server.serve_forever()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextmanager
def listening(port, *command, **options):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen(list(map(str, command)), **quiet, **options)
    try:
        while True:
            assert process.poll() is None
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                break
            time.sleep(0.05)
        yield
    finally:
        process.kill()
        process.wait()


if __name__ == "__main__":
    serve(Files)
