"""The files in a zip or a tar. They are read in place, and never unpacked."""

import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any, NamedTuple

from datasets_ingest import limits
from datasets_ingest.errors import GeosemiError


class Member(NamedTuple):
    stamp: str
    open: Callable[[], Any]


@contextmanager
def open_archive(uri: str, file: IO[bytes]) -> Iterator[dict[str, Member]]:
    """List an archive's files by their path as GDAL spells it."""
    try:
        if uri.lower().endswith(".zip"):
            with zipfile.ZipFile(file) as zipped:
                yield _inside(uri, _zip_members(uri, zipped))
        else:
            with tarfile.open(fileobj=file, mode="r:") as tar:
                yield _inside(uri, _tar_members(tar))
    except (zipfile.BadZipFile, tarfile.TarError) as error:
        raise GeosemiError(
            f"{uri} is a damaged {uri[-3:].lower()} archive, perhaps from a download that was cut "
            "short. Copy it again."
        ) from error


def _tar_members(tar: tarfile.TarFile) -> dict[str, Member]:
    return {
        item.name.removeprefix("./"): Member(
            f"{item.size}:{item.mtime}", partial(tar.extractfile, item)
        )
        for item in tar
        if item.isfile()
    }


def _zip_members(uri: str, archive: zipfile.ZipFile) -> dict[str, Member]:
    items = archive.infolist()
    packed, unpacked = sum(i.compress_size for i in items), sum(i.file_size for i in items)
    allowed = max(limits.MAX_ARCHIVE_BYTES, limits.MAX_ARCHIVE_EXPANSION * packed)
    if unpacked > allowed or len(items) > limits.MAX_ARCHIVE_FILES:
        raise GeosemiError(
            f"{uri} would unpack to {unpacked / 1e9:,.0f} GB in {len(items):,} files, which is "
            "beyond the limits. If you trust it, unpack it and give the folder."
        )
    if any(item.flag_bits & 1 for item in items):
        raise GeosemiError(f"{uri} has a password. Unpack it, and give the folder.")
    return {
        # Windows' own tools write backslashes.
        item.filename.replace("\\", "/"): Member(
            f"{item.file_size}:{item.CRC}", partial(archive.open, item)
        )
        for item in items
    }


def _inside(uri: str, members: dict[str, Member]) -> dict[str, Member]:
    for path in members:
        if re.search(r"^/|^\w:|(^|/)\.\.(/|$)", path):
            raise GeosemiError(f"{uri} holds {path!r}, which lies outside it. Pack it again.")
    return {path: member for path, member in members.items() if not path.endswith("/")}
