"""Locks on folders: the system's on a disk, and a lease in a bucket."""

import fcntl
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from datasets_ingest.storage import uris
from datasets_ingest.storage.leases import lease


def folder_lock(uri: str, on_busy: Callable[[], None]) -> AbstractContextManager[bool]:
    """Hold a folder's lock. If it is taken, call `on_busy` and wait. Yields whether it waited."""
    return (lease if uris.is_remote(uri) else _file_lock)(uri, on_busy)


@contextmanager
def _file_lock(uri: str, on_busy: Callable[[], None]) -> Iterator[bool]:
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
