"""Turns the errors of every kind of storage into messages."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from itertools import chain

from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage.retry import UnreachableError
from datasets_ingest.storage.schemes import Scheme, scheme_of

_REFUSED = (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)
_BUSY = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
# By name, since most of these libraries are optional or slow to import.
_CLIENTS = ("aiohttp", "aiobotocore", "botocore", "fsspec", "gcsfs", "google", "azure")


@contextmanager
def storage_errors(uri: str) -> Iterator[None]:
    """Turn a storage failure into a message about `uri`."""
    try:
        yield
    except Exception as error:
        scheme = scheme_of(uri)
        if found := (scheme and _remote_failure(uri, scheme, error)) or _os_failure(uri, error):
            raise found from error
        raise


def is_missing(error: OSError) -> bool:
    """Tell a missing file from the failures that fsspec's HTTP client reports as one."""
    cause = error.__cause__
    return cause is None or status_of(cause) in (HTTPStatus.NOT_FOUND, HTTPStatus.GONE)


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def status_of(error: BaseException) -> int | None:
    """Find the HTTP status behind an error of any client."""
    for link in _chain(error):
        answer = getattr(link, "response", None)
        boto = answer.get("ResponseMetadata", {}) if isinstance(answer, dict) else {}
        own = (getattr(link, name, None) for name in ("status", "status_code", "code"))
        for status in chain([boto.get("HTTPStatusCode")], own):
            if isinstance(status, int) and status >= HTTPStatus.BAD_REQUEST:
                return status
    return None


def _remote_failure(uri: str, scheme: Scheme, error: Exception) -> GeosemiError | None:
    if isinstance(error, GeosemiError):
        return None
    status, kinds = status_of(error), [type(link) for link in _chain(error)]
    is_clients = any(kind.__module__.partition(".")[0] in _CLIENTS for kind in kinds)
    if is_clients and any("Credential" in kind.__name__ for kind in kinds):
        return GeosemiError(
            f"{uri}: no {scheme.service} credentials were found. Check {scheme.credentials}."
        )
    # gcsfs leaves only its own word of a 403.
    if isinstance(error, PermissionError) or status in _REFUSED or "Forbidden: " in str(error):
        return GeosemiError(f"{uri}: access is denied. Check {scheme.credentials}.")
    if isinstance(error, FileNotFoundError) and is_missing(error):
        if re.search("(?i)(bucket|container) does not exist|NoSuchBucket", str(error)):
            return GeosemiError(
                f"{uri}: the bucket does not exist. Check its name and {scheme.address}."
            )
        return None
    if isinstance(error, ValueError) and "range requests" in str(error):
        return GeosemiError(f"{uri}: the server cannot send parts of a file. Download the file.")
    if status and status not in _BUSY and status < HTTPStatus.INTERNAL_SERVER_ERROR:
        return GeosemiError(f"{uri}: {scheme.service} refused ({_first_line(error)}). Check it.")
    if status:
        return UnreachableError(f"{uri}: {scheme.service} failed ({status}). Check the server.")
    if is_clients or any(issubclass(kind, ConnectionError | TimeoutError) for kind in kinds):
        kind = kinds[isinstance(error, FileNotFoundError) and len(kinds) > 1]
        return UnreachableError(
            f"{uri}: {scheme.service} could not be reached ({kind.__name__}). Check "
            f"{scheme.address} and that the server is up."
        )
    return None


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]


def _os_failure(uri: str, error: Exception) -> GeosemiError | None:
    if isinstance(error, FileNotFoundError):
        return GeosemiError(f"{uri} does not exist. Check the path.")
    if isinstance(error, PermissionError):
        return GeosemiError(f"{uri}: access is denied. Check its permissions.")
    if isinstance(error, OSError):
        return GeosemiError(f"{uri}: {error.strerror or error}. Check the path and the free space.")
    return None
