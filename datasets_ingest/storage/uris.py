"""Local paths and s3:// URIs, alike. Every write is atomic.

A file inside a zip archive has the URI `ARCHIVE.zip!/MEMBER`, and is read in place.
"""

import json
import os
import re
import shutil
import tempfile
import uuid
import zipfile
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from http import HTTPStatus
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import fsspec
from fsspec.exceptions import FSTimeoutError

from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage.archives import members
from datasets_ingest.storage.retry import UnreachableError, with_retries

Location = str | os.PathLike[str]
T = TypeVar("T")
R = TypeVar("R")


class Entry(NamedTuple):
    uri: str
    stamp: str  # changes when the file does

    @property
    def size(self) -> int:
        return int(self.stamp.partition(":")[0])


def is_remote(uri: str) -> bool:
    return uri.startswith("s3://")


def resolve(location: Location) -> str:
    """Return an absolute form, which means the same in a worker with another working directory."""
    text = os.fspath(location).removeprefix("file://")
    if not text:
        raise GeosemiError("A path is empty. Give a local path or an s3:// URI.")
    if "://" not in text:
        return os.path.abspath(os.path.expanduser(text))
    scheme, _, rest = text.partition("://")
    if scheme != "s3":
        raise GeosemiError(f"{scheme}:// is not supported. Give a local path or an s3:// URI.")
    if re.match(r"[^/]*[:@]", rest):
        raise GeosemiError(
            "An s3:// URI holds only a bucket and a path. Set AWS_ENDPOINT_URL, "
            "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY for the rest."
        )
    return text.rstrip("/")


def join(base: str, *parts: str) -> str:
    return "/".join([base.rstrip("/"), *parts])


def name(uri: str) -> str:
    return uri.rpartition("/")[2]


def split_archive(uri: str) -> tuple[str, str | None]:
    """Return the file that really exists, and the member if the URI points into a zip."""
    match = re.fullmatch(r"(.*\.zip)!/(.*)", uri, re.IGNORECASE)
    return (match[1], match[2]) if match else (uri, None)


def s3_endpoint() -> str | None:
    return os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")


def filesystem(uri: str) -> Any:
    if not is_remote(uri):
        return fsspec.filesystem("file")
    return fsspec.filesystem(
        "s3",
        endpoint_url=s3_endpoint(),
        # GDAL reads these two variables itself.
        anon=os.environ.get("AWS_NO_SIGN_REQUEST", "NO").upper()
        not in ("NO", "FALSE", "OFF", "0", ""),
        requester_pays=bool(os.environ.get("AWS_REQUEST_PAYER")),
        use_listings_cache=False,  # other processes write here too
        config_kwargs={"connect_timeout": 5, "retries": {"max_attempts": 1}},
    )


@contextmanager
def storage_errors(uri: str) -> Iterator[None]:
    """Turn a storage failure into a message about `uri`."""
    import aiohttp
    from botocore.exceptions import BotoCoreError, NoCredentialsError, PartialCredentialsError

    keys = "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
    try:
        yield
    except FileNotFoundError as error:
        if is_remote(uri) and "bucket" in str(error).lower():
            raise GeosemiError(
                f"{uri}: the bucket does not exist. Check its name and AWS_ENDPOINT_URL."
            ) from error
        raise GeosemiError(f"{uri} does not exist. Check the path.") from error
    except PermissionError as error:
        rights = "their rights, with kms:Decrypt and kms:GenerateDataKey for an encrypted bucket"
        fix = f"the credentials ({keys}) and {rights}" if is_remote(uri) else "its permissions"
        raise GeosemiError(f"{uri}: access is denied. Check {fix}.") from error
    except (NoCredentialsError, PartialCredentialsError) as error:
        raise GeosemiError(f"{uri}: no S3 credentials were found. Set {keys}.") from error
    except (BotoCoreError, aiohttp.ClientError, FSTimeoutError) as error:
        raise UnreachableError(
            f"{uri}: S3 could not be reached ({type(error).__name__}). Check AWS_ENDPOINT_URL "
            "and that the server is up."
        ) from error
    except zipfile.BadZipFile as error:
        raise GeosemiError(f"{uri} is a damaged zip archive. Copy it again.") from error
    except OSError as error:
        if is_remote(uri) and _is_the_servers_fault(error):
            raise UnreachableError(f"{uri}: S3 failed ({error}). Check the server.") from error
        raise GeosemiError(
            f"{uri}: {error.strerror or error}. Check the path and the free space."
        ) from error


def _is_the_servers_fault(error: OSError) -> bool:
    answer = getattr(error.__cause__, "response", None) or {}
    status = answer.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
    is_busy = status == HTTPStatus.TOO_MANY_REQUESTS or status >= HTTPStatus.INTERNAL_SERVER_ERROR
    return is_busy or isinstance(error, ConnectionError)


def _entry(uri: str, info: dict[str, Any]) -> Entry:
    return Entry(uri, f"{info['size']}:{info.get('ETag') or info.get('mtime')}")


@with_retries
def find_file(*parts: str) -> Entry | None:
    """Look up a file. An error names the first part, which is the one that the user gave."""
    uri = join(*parts)
    with storage_errors(parts[0]):
        try:
            info = filesystem(uri).info(uri)
        except (FileNotFoundError, NotADirectoryError):
            return None
    return None if info["type"] == "directory" else _entry(uri, info)


@with_retries
def list_files(root: str) -> dict[str, Entry]:
    """List every file below a folder or inside a zip, by relative path.

    Empty if there is no folder.
    """
    with storage_errors(root):
        if root.lower().endswith(".zip") and find_file(root):
            with _open_archive(root) as archive:
                found = {
                    path: Entry(f"{root}!/{path}", f"{item.file_size}:{item.CRC}")
                    for path, item in members(root, archive).items()
                }
        elif is_remote(root):
            found = dict(_list_bucket(root))
        else:
            found = dict(_walk(root))
    return dict(sorted(found.items()))


def check_bucket(root: str) -> None:
    """Raise for a missing bucket or wrong keys, which find() and info() would hide."""
    bucket, _, prefix = root.removeprefix("s3://").partition("/")
    with storage_errors(root):
        filesystem(root).call_s3("list_objects_v2", Bucket=bucket, Prefix=prefix, MaxKeys=1)


def _list_bucket(root: str) -> Iterator[tuple[str, Entry]]:
    check_bucket(root)
    for key, info in filesystem(root).find(root, detail=True).items():
        relative = f"s3://{key}"[len(root) + 1 :]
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
def _open_archive(uri: str) -> Iterator[zipfile.ZipFile]:
    with filesystem(uri).open(uri, "rb") as file, zipfile.ZipFile(file) as archive:
        yield archive


@contextmanager
def open_file(uri: str) -> Iterator[Any]:
    """Open a file for reading at any offset. Call it inside `storage_errors`."""
    file, member = split_archive(uri)
    if member is not None:
        with _open_archive(file) as archive:
            if member not in (found := members(file, archive)):
                raise FileNotFoundError(member)
            with archive.open(found[member]) as opened:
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


def write_json(uri: str, value: object) -> None:
    write_bytes(uri, json.dumps(value, indent=1, allow_nan=False).encode() + b"\n")


@with_retries
def copy(source: str, target: str) -> None:
    zipped = split_archive(source)[1] is not None
    with (
        staged(target) as path,
        storage_errors(source),
        open_file(source) if zipped else filesystem(source).open(source, "rb") as reader,
        path.open("wb") as writer,
    ):
        shutil.copyfileobj(reader, writer)


@with_retries
def remove(uri: str) -> None:
    with storage_errors(uri), suppress(FileNotFoundError):
        filesystem(uri).rm_file(uri)


def map_reads(uri: str, read: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Read items in parallel if `uri` is in a bucket. On a disk, threads only cost time."""
    return map_requests(read, items) if is_remote(uri) else list(map(read, items))


def map_requests(request: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Run many small storage requests side by side, since each mostly waits."""
    pool = ThreadPoolExecutor(8)
    try:
        return list(pool.map(request, items))
    finally:
        pool.shutdown(cancel_futures=True)
