"""Local paths and remote URIs, alike. Every write is atomic.

A file inside a zip or tar archive has the URI `ARCHIVE.zip!/MEMBER`, and is read in place.
"""

import json
import os
import re
import tempfile
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from itertools import takewhile
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

import fsspec

from datasets_ingest.batching import thread_pool
from datasets_ingest.errors import GeosemiError, notify
from datasets_ingest.storage.archives import Member, open_archive
from datasets_ingest.storage.failures import is_missing, status_of
from datasets_ingest.storage.failures import storage_errors as storage_errors
from datasets_ingest.storage.retry import with_retries
from datasets_ingest.storage.schemes import SCHEMES, scheme_of

Location = str | os.PathLike[str]
T = TypeVar("T")
R = TypeVar("R")
_STAMPS = ("ETag", "etag", "mtime", "Last-Modified")
_CHUNK_BYTES = 16 << 20
_TAKEN = (HTTPStatus.CONFLICT, HTTPStatus.PRECONDITION_FAILED)


class Entry(NamedTuple):
    uri: str
    stamp: str  # changes when the file does

    @property
    def size(self) -> int:
        return int(self.stamp.partition(":")[0])


def is_remote(uri: str) -> bool:
    return scheme_of(uri) is not None


def is_bucket(uri: str) -> bool:
    return bool((scheme := scheme_of(uri)) and scheme.is_bucket)


def check_writable(uri: str) -> None:
    if is_remote(uri) and not is_bucket(uri):
        raise GeosemiError(f"{uri} can only be read. Write to a local path or a bucket.")


def resolve(location: Location) -> str:
    """Return an absolute form, which means the same in a worker with another working directory."""
    text = os.fspath(location).removeprefix("file://")
    if not text:
        raise GeosemiError("A path is empty. Give a local path or an s3:// URI.")
    if "://" not in text:
        return os.path.abspath(os.path.expanduser(text))
    scheme, _, rest = text.partition("://")
    if scheme not in SCHEMES:
        known = ", ".join(f"{name}://" for name in SCHEMES)
        raise GeosemiError(f"{scheme}:// is not supported. Give a local path, or one of {known}.")
    # These messages leave the URI out, since it may hold a secret.
    if is_bucket(text) and re.match(r"[^/]*[:@]", rest):
        raise GeosemiError(
            f"An {scheme}:// URI holds only a bucket and a path. For the rest, check "
            f"{SCHEMES[scheme].address} and {SCHEMES[scheme].credentials}."
        )
    if not is_bucket(text) and re.match(r"[^/]*@|.*[?#]", rest):
        raise GeosemiError(
            f"An {scheme}:// address with a login or a query, such as a signature, would be "
            "recorded in logs and stores. Download the file, or give its bucket's URI."
        )
    return text.rstrip("/")


def join(base: str, *parts: str) -> str:
    return "/".join([base.rstrip("/"), *parts])


def name(uri: str) -> str:
    return uri.rpartition("/")[2]


def common_folder(files: Iterable[str]) -> str:
    levels = zip(*(file.split("/")[:-1] for file in files), strict=False)
    return "/".join(level[0] for level in takewhile(lambda level: len({*level}) == 1, levels))


def is_archive(uri: str) -> bool:
    return uri.lower().endswith((".zip", ".tar"))


def split_archive(uri: str) -> tuple[str, str | None]:
    """Return the file that really exists, and the member if the URI points into an archive."""
    match = re.fullmatch(r"(.*\.(?:zip|tar))!/(.*)", uri, re.IGNORECASE)
    return (match[1], match[2]) if match else (uri, None)


def filesystem(uri: str) -> Any:
    if not (scheme := scheme_of(uri)):
        return fsspec.filesystem("file")
    try:
        # Without a cache of listings, since other processes write here too.
        protocol = uri.partition("://")[0]
        return fsspec.filesystem(protocol, use_listings_cache=False, **scheme.options())
    except ImportError as error:
        raise GeosemiError(
            f"{uri}: {scheme.service} needs the extra `{scheme.extra}`. In the project's folder, "
            f"run pip install '.[{scheme.extra}]'."
        ) from error
    except ValueError as error:
        raise GeosemiError(f"{uri}: no account is set. Check {scheme.credentials}.") from error


def _entry(uri: str, info: dict[str, Any]) -> Entry:
    if info["size"] is None:
        raise GeosemiError(f"{uri}: the server does not give the file's size. Download the file.")
    return Entry(uri, f"{info['size']}:{next(filter(None, map(info.get, _STAMPS)), None)}")


@with_retries
def find_file(*parts: str) -> Entry | None:
    """Look up a file. An error names the first part, which is the one that the user gave."""
    uri = join(*parts)
    with storage_errors(parts[0]):
        try:
            info = filesystem(uri).info(uri)
        except (FileNotFoundError, NotADirectoryError) as error:
            if is_bucket(uri) or is_missing(error):
                return None
            raise
    is_folder = info["type"] == "directory" or info.get("mimetype") == "text/html"
    return None if is_folder else _entry(uri, info)


def missing_files(root: str, paths: Iterable[str]) -> list[str]:
    """Return those of the relative paths that a folder lacks."""
    if is_remote(root) and not is_bucket(root):
        found = map_requests(lambda path: (path, find_file(root, path)), paths)
        return [path for path, entry in found if not entry]
    present = list_files(root)
    return [path for path in paths if path not in present]


@with_retries
def list_files(root: str) -> dict[str, Entry]:
    """List every file below a folder or inside an archive, by relative path.

    Empty if there is no folder, or it is on a web server.
    """
    with storage_errors(root):
        if is_archive(root) and find_file(root):
            with _members(root) as members:
                found = {path: Entry(f"{root}!/{path}", m.stamp) for path, m in members.items()}
        elif is_remote(root):
            found = dict(_list_bucket(root)) if is_bucket(root) else {}
        else:
            found = dict(_walk(root))
    return dict(sorted(found.items()))


def told_apart(files: dict[str, Entry]) -> dict[str, Entry]:
    """Add the inodes of local files of one size and time, or a swap would go unnoticed."""
    uses = Counter(entry.stamp for entry in files.values())
    return {
        path: entry._replace(stamp=f"{entry.stamp}+{os.stat(entry.uri).st_ino}")
        if uses[entry.stamp] > 1 and os.path.isfile(entry.uri)
        else entry
        for path, entry in files.items()
    }


def subfolders(root: str) -> list[str]:
    with storage_errors(root), suppress(FileNotFoundError):
        listed = filesystem(root).ls(root, detail=True)
        return sorted(
            join(root, name(x["name"].rstrip("/"))) for x in listed if x["type"] == "directory"
        )
    return []


def check_access(root: str) -> None:
    """Raise for a missing bucket or wrong keys, which find() and info() would hide."""
    protocol, _, path = root.partition("://")
    bucket, _, prefix = path.partition("/")
    with storage_errors(root):
        if protocol == "s3":  # its rights may cover only the prefix
            filesystem(root).call_s3("list_objects_v2", Bucket=bucket, Prefix=prefix, MaxKeys=1)
        else:
            find_file(root)


def _list_bucket(root: str) -> Iterator[tuple[str, Entry]]:
    check_access(root)
    for key, info in filesystem(root).find(root, detail=True).items():
        relative = key[len(root.partition("://")[2]) + 1 :]
        if relative and not relative.endswith("/"):
            yield relative, _entry(join(root, relative), info)


def _walk(root: str) -> Iterator[tuple[str, Entry]]:
    def refuse(error: OSError) -> None:
        if not isinstance(error, FileNotFoundError | NotADirectoryError):
            with storage_errors(error.filename):
                raise error

    for folder, children, files in os.walk(root, onerror=refuse, followlinks=True):
        here = Path(folder).resolve()
        # A link to a parent folder would never end.
        children[:] = [c for c in children if not here.is_relative_to((here / c).resolve())]
        for file in files:
            uri = os.path.join(folder, file)
            yield os.path.relpath(uri, root), find_file(uri) or Entry(uri, "missing")


@contextmanager
def _members(uri: str) -> Iterator[dict[str, Member]]:
    ahead = {"block_size": 1 << 18} if is_remote(uri) else {}  # a tar's headers lie far apart
    with filesystem(uri).open(uri, "rb", **ahead) as file, open_archive(uri, file) as members:
        yield members


@contextmanager
def open_file(uri: str) -> Iterator[Any]:
    """Open a file for reading at any offset. Call it inside `storage_errors`."""
    file, member = split_archive(uri)
    if member is not None:
        with _members(file) as members:
            if member not in members:
                raise FileNotFoundError(member)
            with members[member].open() as opened:
                yield opened
    else:
        exact = {"cache_type": "none"} if is_remote(uri) else {}  # s3fs reads 50 MB ahead
        with filesystem(uri).open(uri, "rb", **exact) as opened:
            yield opened


@with_retries
def read_bytes(uri: str, most: int = -1) -> bytes:
    with storage_errors(uri):
        if most < 0 and split_archive(uri)[1] is None:
            return bytes(filesystem(uri).cat_file(uri))
        with open_file(uri) as file:
            return bytes(file.read(most))


@contextmanager
def staged(uri: str) -> Iterator[Path]:
    """Yield a temporary path, which is renamed or uploaded to `uri` if the block succeeds."""
    check_writable(uri)
    with storage_errors(uri):
        if is_remote(uri):
            with tempfile.TemporaryDirectory(prefix="geosemi-") as folder:
                yield Path(folder, "upload")
                _upload(os.path.join(folder, "upload"), uri)
            return
        target = Path(uri)
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(f".{uuid.uuid4().hex}.partial")
        try:
            yield partial
            with partial.open("rb") as file:
                os.fsync(file.fileno())
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)


@with_retries
def _upload(path: str, uri: str) -> None:
    with storage_errors(uri):
        filesystem(uri).put_file(path, uri)


def write_bytes(uri: str, data: bytes) -> None:
    with staged(uri) as path:
        path.write_bytes(data)


@with_retries
def create(uri: str, data: bytes) -> None:
    """Write a file in a bucket unless it exists, as one step that no other writer can split."""
    with storage_errors(uri):
        try:
            filesystem(uri).pipe_file(uri, data, mode="create")
        except Exception as error:
            status = status_of(error)
            if status == HTTPStatus.NOT_IMPLEMENTED:
                notify(f"The server of {uri} has no conditional writes, so the lock is unreliable.")
                write_bytes(uri, data)
            elif not isinstance(error, FileExistsError) and status not in _TAKEN:
                raise


def write_json(uri: str, value: object) -> None:
    write_bytes(uri, json.dumps(value, indent=1, allow_nan=False).encode() + b"\n")


def download(uri: str, writer: IO[bytes]) -> None:
    """Copy a file into an open one, in bounded memory."""
    for chunk in _chunks(uri):  # a failure to write is not the source's
        writer.write(chunk)
    writer.flush()


def _chunks(uri: str) -> Iterator[bytes]:
    with storage_errors(uri), open_file(uri) as reader:
        while chunk := reader.read(_CHUNK_BYTES):
            yield chunk


@with_retries
def copy(source: str, target: str) -> None:
    with staged(target) as path, path.open("wb") as writer:
        download(source, writer)


@with_retries
def remove(uri: str) -> None:
    with storage_errors(uri), suppress(FileNotFoundError):
        filesystem(uri).rm_file(uri)


def map_reads(uri: str, read: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Read items in parallel if `uri` is in a bucket. On a disk, threads only cost time."""
    return map_requests(read, items) if is_remote(uri) else list(map(read, items))


def map_requests(request: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Run many small storage requests side by side, since each mostly waits."""
    with thread_pool(8) as pool:
        return list(pool.map(request, items))
