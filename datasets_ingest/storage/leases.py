"""A lease on a folder in a bucket, which expires when its holder's heartbeat stops.

A lease is the file `.lease/NUMBER`, and the highest number counts. A conditional write lets only
one command create the next. Nobody compares clocks: a waiting command counts its own looks.
"""

import ctypes
import json
import os
import secrets
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count

import psutil

from datasets_ingest.errors import GeosemiError, notify
from datasets_ingest.storage import uris
from datasets_ingest.storage.retry import without_retries

HEARTBEAT_SECONDS = 5.0
MISSED_HEARTBEATS = 8  # after which a lease has expired
_LOOKS_A_HEARTBEAT = 5


@contextmanager
def lease(folder: str, on_busy: Callable[[], None]) -> Iterator[bool]:
    """Hold a folder's lease. If it is taken, call `on_busy` and wait. Yields whether it waited.

    If another command takes the lease over, the block is interrupted.
    """
    own, done, lost = _Lease(folder), threading.Event(), threading.Event()
    waited = own.acquire(on_busy)
    holder = ctypes.c_ulong(threading.get_ident())

    def keep() -> None:
        while not done.wait(HEARTBEAT_SECONDS):
            with suppress(GeosemiError), without_retries():  # the next heartbeat tries again
                if not own.renew():
                    lost.set()
                    if not done.is_set():  # not by a signal, which a background job ignores
                        interrupt = ctypes.py_object(KeyboardInterrupt)
                        ctypes.pythonapi.PyThreadState_SetAsyncExc(holder, interrupt)
                    return

    heartbeat = threading.Thread(target=keep, daemon=True)
    heartbeat.start()
    try:
        yield waited
    except KeyboardInterrupt:
        if not lost.is_set():
            raise
    finally:
        done.set()
        heartbeat.join()
        own.release()
    if lost.is_set():
        raise GeosemiError(
            f"Another command has taken {folder} over, since this one was cut off from the bucket "
            "or suspended. Let that one finish."
        )


class _Lease:
    def __init__(self, folder: str) -> None:
        uris.check_writable(folder)
        self._folder, self._number, self._beats = folder, 0, count()
        self._holder = {"token": secrets.token_hex(8), "host": _host(), "process": os.getpid()}

    def _uri(self, number: int) -> str:
        return uris.join(self._folder, ".lease", str(number))

    def _content(self) -> bytes:
        return json.dumps(self._holder | {"heartbeat": next(self._beats)}).encode()

    def _present(self) -> dict[int, uris.Entry]:
        files = uris.list_files(uris.join(self._folder, ".lease"))
        return {int(name): entry for name, entry in files.items() if name.isdecimal()}

    def _holder_of(self, number: int) -> dict[str, object]:
        with suppress(GeosemiError, ValueError, TypeError):  # it may just have been released
            return dict(json.loads(uris.read_bytes(self._uri(number))))
        return {}

    def acquire(self, on_busy: Callable[[], None]) -> bool:
        last, unchanged, waited, is_busy = None, 0, False, False
        while True:
            number = max(present := self._present(), default=0)
            latest = present.get(number)
            if latest and last and latest != last and not is_busy:
                is_busy = True
                on_busy()
            last, unchanged = latest, unchanged + 1 if latest == last else 0
            has_expired = unchanged > MISSED_HEARTBEATS * _LOOKS_A_HEARTBEAT
            is_free = not latest or has_expired or _has_ended(self._holder_of(number))
            if is_free and self._claim(number + 1):
                for entry in present.values():
                    uris.remove(entry.uri)
                return waited
            if unchanged == 2 * _LOOKS_A_HEARTBEAT:
                notify(
                    f"The last command on {self._folder} is silent. Waiting for its lease to end."
                )
            waited = True
            time.sleep(HEARTBEAT_SECONDS / _LOOKS_A_HEARTBEAT)

    def _claim(self, number: int) -> bool:
        self._number = number
        uris.create(self._uri(number), self._content())
        # Read back, since a retried write may be refused for its own first try.
        return self._holder_of(number).get("token") == self._holder["token"]

    def _is_held(self) -> bool:
        if max(self._present(), default=0) != self._number:
            return False
        return str(self._holder["token"]).encode() in uris.read_bytes(self._uri(self._number))

    def renew(self) -> bool:
        """Write a heartbeat, unless another command has taken the lease."""
        if is_held := self._is_held():
            uris.write_bytes(self._uri(self._number), self._content())
        return is_held

    def release(self) -> None:
        with suppress(GeosemiError), without_retries():  # it then expires
            if self._is_held():
                uris.remove(self._uri(self._number))


def _host() -> str:
    """Name the scope of this process's id. Containers may share a host name."""
    namespace = os.readlink(link) if os.path.islink(link := "/proc/self/ns/pid") else ""
    return f"{socket.gethostname()} {round(psutil.boot_time())} {namespace}"


def _has_ended(holder: dict[str, object]) -> bool:
    process = holder.get("process")
    is_here = holder.get("host") == _host() and isinstance(process, int)
    return is_here and not psutil.pid_exists(int(str(process)))
