"""Sending what Ray and other libraries print to a log file."""

import io
import logging
import os
import re
import secrets
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import (
    ExitStack,
    contextmanager,
    redirect_stderr,
    redirect_stdout,
    suppress,
)
from pathlib import Path
from typing import Any

from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage import uris
from datasets_ingest.storage.retry import without_retries
from geosemi.process import alongside, owns_process

_SECONDS_BETWEEN_UPLOADS = 30
_COLOURS = re.compile(r"\x1b\[[0-9;]*m")
# Ray Train says this once a second on a cluster with no dashboard, such as the embedded one.
_NOISE = "State API may be temporarily unavailable"


class _LogFile(io.TextIOWrapper):
    _dropped = False

    def write(self, text: str) -> int:
        ends_dropped_line = self._dropped and text == "\n"
        self._dropped = _NOISE in text
        if not (self._dropped or ends_dropped_line):
            super().write(_COLOURS.sub("", text))
        return len(text)


@contextmanager
def redirect_output(log: str | None) -> Iterator[None]:
    """Redirect standard output and error to `log`, or else to a temporary file."""
    with ExitStack() as stack:
        if log and not uris.is_remote(log):
            path = log
        else:
            path = os.path.join(tempfile.gettempdir(), f"geosemi-{secrets.token_hex(4)}.log")
        if log and uris.is_remote(log):
            stack.enter_context(_uploading(Path(path), log))
        with uris.storage_errors(path):
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            # Not closed: a thread of Ray's may still be writing when the session ends.
            file = _LogFile(io.FileIO(path, "a"), "utf-8", "backslashreplace", line_buffering=True)
        if owns_process():  # a caller's own log handlers would write to the descriptor too
            sys.stderr.flush()
            original = os.dup(2)  # Ray's C++ core and GDAL write to the descriptor itself
            stack.callback(os.close, original)
            stack.callback(os.dup2, original, 2)
            os.dup2(file.fileno(), 2)
        _rebind_handlers("ray", sys.stderr, file)
        stack.callback(_rebind_handlers, "", file, sys.stderr)  # also those that are made meanwhile
        with redirect_stdout(file), redirect_stderr(file):
            yield
        if not log:
            os.remove(path)  # kept after a failure


def _rebind_handlers(prefix: str, old: object, new: Any) -> None:
    """Point the handlers that write to `old` at `new`, for the loggers whose name has `prefix`."""
    for name, logger in {"": logging.root, **logging.root.manager.loggerDict}.items():
        for handler in getattr(logger, "handlers", ()) if name.startswith(prefix) else ():
            if isinstance(handler, logging.StreamHandler) and vars(handler).get("stream") is old:
                handler.setStream(new)


@contextmanager
def _uploading(path: Path, log: str) -> Iterator[None]:
    """Add a growing file to a remote log, so that little is lost if this machine is."""
    earlier, uploaded = _read_log(log), -1

    def upload() -> None:
        nonlocal uploaded
        if path.exists() and len(text := path.read_bytes()) > uploaded:
            uris.write_bytes(log, earlier + text)
            uploaded = len(text)

    def keep_uploading(done: threading.Event) -> None:
        while not done.wait(_SECONDS_BETWEEN_UPLOADS):
            with suppress(GeosemiError), without_retries():
                upload()

    try:
        with alongside(keep_uploading):
            yield
    finally:
        with suppress(GeosemiError):  # if the bucket is what failed, that error is the one to show
            upload()
            path.unlink(missing_ok=True)


def _read_log(log: str) -> bytes:
    return uris.read_bytes(log) if uris.find_file(log) else b""


def append_to_log(log: str, text: bytes) -> None:
    uris.write_bytes(log, _read_log(log) + text)
