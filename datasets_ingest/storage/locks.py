"""Locks on local folders. S3 has no lock that a kill would release."""

import fcntl
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from datasets_ingest.storage import uris


@contextmanager
def folder_lock(uri: str, on_busy: Callable[[], None]) -> Iterator[bool]:
    """Hold a folder's lock. If it is taken, call `on_busy` and wait. Yields whether it waited."""
    if uris.is_remote(uri):
        yield False
        return
    with uris.storage_errors(uri):
        os.makedirs(uri, exist_ok=True)
        folder = os.open(uri, os.O_RDONLY)
    try:
        try:
            fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
            waits = False
        except BlockingIOError:
            waits = True
        if waits:
            on_busy()
            fcntl.flock(folder, fcntl.LOCK_EX)
        yield waits
    finally:
        os.close(folder)
