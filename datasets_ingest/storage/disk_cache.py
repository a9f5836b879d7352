"""A bounded cache of whole remote files, which the processes of one node share on its disk."""

import fcntl
import math
import os
import queue
import shutil
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from hashlib import sha256
from pathlib import Path

from datasets_ingest.errors import GeosemiError, notify
from datasets_ingest.storage import uris

CACHE_GB, CACHE_DIR = "GEOSEMI_CACHE_GB", "GEOSEMI_CACHE_DIR"
_DEFAULT_GB = 10
_SMALL_BYTES = 4 << 20  # such as masks: fetched at once, as that takes no more requests
_SHARE_FOR_LARGE = 0.9
# Windows are drawn evenly, so replacing one tile by another would only cost its download.
_IDLE_SECONDS = 3600
_SECONDS_BETWEEN_TRIES = 300


def cache_bytes() -> float:
    """Read the cache's bound from the environment."""
    text = os.environ.get(CACHE_GB) or str(_DEFAULT_GB)
    with suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return 1e9 * float(text)
    raise GeosemiError(f"{CACHE_GB} is {text!r}. Give it a number of gigabytes, or 0 for no cache.")


class DiskCache:
    """Gives the local copy of a file once there is one. Large files arrive in the background."""

    def __init__(self) -> None:
        self._bound = cache_bytes()
        root = os.environ.get(CACHE_DIR) or tempfile.gettempdir()
        self._folder = Path(root, f"geosemi-cache-{os.getuid()}")
        self._entries: dict[str, uris.Entry | None] = {}
        self._next_try: dict[str, float] = {}
        self._wanted: queue.SimpleQueue[uris.Entry] = queue.SimpleQueue()
        self._downloading = threading.Lock()
        if self._bound:
            with self._optional():
                self._folder.mkdir(0o700, parents=True, exist_ok=True)
                if self._folder.lstat().st_uid != os.getuid():
                    raise PermissionError("it is another user's")

    def path(self, uri: str) -> str:
        """Return the path of the file's copy, or else `uri`."""
        if not (self._bound and uris.is_remote(uri)):
            return uri
        if uri not in self._entries:
            self._entries[uri] = uris.find_file(uri)
        if not (entry := self._entries[uri]):
            return uri
        copy = self._copy_of(entry)
        if not copy.exists() and time.monotonic() > self._next_try.get(uri, -math.inf):
            self._next_try[uri] = time.monotonic() + _SECONDS_BETWEEN_TRIES
            if entry.size <= _SMALL_BYTES:
                self._fetch(entry)
            else:
                self._wanted.put(entry)
                if self._downloading.acquire(blocking=False):
                    threading.Thread(target=self._fetch_wanted, daemon=True).start()
        with suppress(FileNotFoundError):
            os.utime(copy)  # which keeps it from eviction
            return str(copy)
        return uri

    def discard(self, path: str) -> bool:
        """Remove a copy that could not be read. Returns whether `path` was one."""
        if is_copy := Path(path).parent == self._folder:
            Path(path).unlink(missing_ok=True)
        return is_copy

    def _copy_of(self, entry: uris.Entry) -> Path:
        return self._folder / sha256(repr(tuple(entry)).encode()).hexdigest()[:32]

    def _fetch_wanted(self) -> None:
        while True:
            with suppress(queue.Empty):
                while True:
                    self._fetch(self._wanted.get_nowait())
            self._downloading.release()
            if self._wanted.empty() or not self._downloading.acquire(blocking=False):
                return

    def _fetch(self, entry: uris.Entry) -> None:
        copy = self._copy_of(entry)
        partial = copy.with_suffix(".partial")
        # A file that cannot be fetched is read in ranges, which reports what is wrong with it.
        with self._optional(), suppress(GeosemiError, BlockingIOError), partial.open("ab") as held:
            fcntl.flock(held, fcntl.LOCK_EX | fcntl.LOCK_NB)  # a kill releases it
            try:
                if not copy.exists() and self._reserve(partial, entry.size):
                    with partial.open("r+b") as file:
                        uris.download(entry.uri, file)
                        os.fsync(file.fileno())
                        is_whole = file.tell() == entry.size
                    if is_whole and uris.find_file(entry.uri) == entry:
                        partial.replace(copy)
            finally:
                partial.unlink(missing_ok=True)

    def _reserve(self, partial: Path, size: int) -> bool:
        """Grow `partial` to `size` if that fits, evicting files that have long been idle."""
        with (self._folder / "lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            files = []
            for path in set(self._folder.iterdir()) - {partial, Path(lock.name)}:
                with suppress(FileNotFoundError):
                    files.append(((status := path.stat()).st_mtime, status.st_size, path))
            used = sum(length for _, length, _ in files)
            bound = min(self._bound, (used + shutil.disk_usage(self._folder).free) / 2)
            bound *= _SHARE_FOR_LARGE if size > _SMALL_BYTES else 1
            for last_use, length, path in sorted(files):
                if used + size <= bound or last_use > time.time() - _IDLE_SECONDS:
                    break
                path.unlink(missing_ok=True)
                used -= length
            if fits := used + size <= bound:
                os.truncate(partial, size)
            return fits

    @contextmanager
    def _optional(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:  # another process has just finished or dropped this file
            pass
        except OSError as error:
            self._bound = 0
            notify(f"No cache in {self._folder} ({error.strerror or error}). Set {CACHE_DIR}.")
