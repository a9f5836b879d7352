"""The public data sets that can be fetched, and fetching one."""

import hashlib
import urllib.request
from collections.abc import Callable
from http.client import HTTPException
from typing import Any, NamedTuple
from urllib.error import HTTPError
from urllib.parse import urlsplit

from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage import uris

_HUB = "https://hf.co/datasets"
_CHUNK = 1 << 20
_SECONDS_OF_SILENCE = 30


class Download(NamedTuple):
    url: str
    md5: str
    credit: str


DOWNLOADS = {
    "eurosat": Download(
        f"{_HUB}/torchgeo/eurosat/resolve/1ce6f1bfb56db63fd91b6ecc466ea67f2509774c"
        "/EuroSATallBands.zip",
        "5ac12b3b2557aa56e1826e981e8e200e",
        "Helber et al., 2019",
    ),
    "ucmerced": Download(
        f"{_HUB}/torchgeo/ucmerced/resolve/7c5ef3454d9b1cccfa7ccde0c01fc8f00a45909a"
        "/UCMerced_LandUse.zip",
        "5b7ec56793786b6dc8a908e8854ac0e4",
        "Yang and Newsam, 2010",
    ),
    "resisc45": Download(
        f"{_HUB}/isaaccorley/resisc45/resolve/883edc0eee77b2c84225472f10f126e3ed83fa6e"
        "/NWPU-RESISC45.zip",
        "75206b2e16446591afa88e2628744886",
        "Cheng, Han and Lu, 2017",
    ),
}


def is_fetched(target: str, md5: str) -> bool:
    if not uris.find_file(target):
        return False
    with uris.storage_errors(target), uris.open_file(target) as file:
        checksum = hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False))
    if checksum.hexdigest() != md5:
        raise GeosemiError(f"{target} exists, and is another file. Move it, or change --out.")
    return True


def fetch(url: str, md5: str, target: str, on_progress: Callable[[int, int], None]) -> None:
    """Download a file and verify its checksum.

    Progress is in bytes, with a total of 0 if the server names none.
    """
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or "@" in parts.netloc or parts.query:
        raise GeosemiError("A mirror is an http:// or https:// folder, without a login or a query.")
    checksum, done = hashlib.md5(usedforsecurity=False), 0
    with uris.staged(target) as path, path.open("wb") as file:
        with _request(url, urllib.request.urlopen, url, None, _SECONDS_OF_SILENCE) as response:
            total = int(response.headers.get("Content-Length") or 0)
            while chunk := _request(url, response.read, _CHUNK):
                file.write(chunk)
                checksum.update(chunk)
                on_progress(done := done + len(chunk), total)
        if checksum.hexdigest() != md5:
            cause = "was cut short" if done < total else "is not the published file"
            raise GeosemiError(
                f"{url} {cause}: its MD5 is {checksum.hexdigest()}, not {md5}. Nothing was kept. "
                "Try again, or use another --mirror."
            )


def _request(url: str, call: Callable[..., Any], *arguments: object) -> Any:
    """Make a request, and tell the network's errors from the disk's, though both are OSErrors."""
    try:
        return call(*arguments)
    except (OSError, HTTPException) as error:
        cause = error if isinstance(error, HTTPError) else getattr(error, "reason", error)
        raise GeosemiError(
            f"{url} could not be fetched ({cause}). Check the connection, or use --mirror."
        ) from error
