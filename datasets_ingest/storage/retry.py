"""Retries during an outage of remote storage. They begin once a command's checks have passed."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from itertools import count
from typing import ParamSpec, TypeVar

from datasets_ingest.errors import GeosemiError

RETRY_SECONDS = "GEOSEMI_S3_RETRY_SECONDS"
_LONGEST_PAUSE = 10
_REREADS = 2
_retrying = ContextVar("retrying", default=True)

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class UnreachableError(GeosemiError):
    """The server gave no answer, or an error of its own."""


class OutageError(GeosemiError):
    """The server stayed unreachable for as long as it was waited for."""


class TransientReadError(GeosemiError):
    """A read failed though the server answers. GDAL does not tell damage from an outage."""


def retry_seconds(default: int = 0) -> int:
    """Read from the environment how long to keep retrying."""
    if not (text := os.environ.get(RETRY_SECONDS) or str(default)).isdecimal():
        raise GeosemiError(f"{RETRY_SECONDS} is {text!r}. Give it a whole number of seconds.")
    return int(text)


@contextmanager
def without_retries() -> Iterator[None]:
    """Let this thread's requests fail at once."""
    token = _retrying.set(False)
    try:
        yield
    finally:
        _retrying.reset(token)


def with_retries(work: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Retry a function during an outage.

    It must be repeatable, and keep no file from a failed try.
    """

    @wraps(work)
    def attempt(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        deadline, rereads = None, 0
        for tries in count():
            try:
                return work(*args, **kwargs)
            except (UnreachableError, TransientReadError) as error:
                deadline = deadline or time.monotonic() + retry_seconds() * _retrying.get()
                rereads += isinstance(error, TransientReadError)
                if rereads > _REREADS or time.monotonic() >= deadline:
                    final = OutageError if isinstance(error, UnreachableError) else GeosemiError
                    raise final(str(error)) from error  # which no outer call repeats
            time.sleep(min(0.5 * 2**tries, _LONGEST_PAUSE))
        raise AssertionError

    return attempt
