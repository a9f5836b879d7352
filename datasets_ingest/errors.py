"""The error and the warning that users see, and helpers for their messages."""

import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches

_MAX_WARNINGS, _MAX_KEPT = 5, 50

# Not a context variable: threads warn too, and one command runs at a time.
_kept: dict[str, None] = {}


class GeosemiError(Exception):
    """An error that the user can fix. The message names the file, the cause and the fix."""


class GeosemiWarning(UserWarning):
    """Input that geosemi can use, but that may give a poor or misleading result."""


def notify(message: str) -> None:
    """Warn of a circumstance that does not bear on the result, such as a wait."""
    warnings.warn(message, GeosemiWarning, stacklevel=2)


def warn(message: str) -> None:
    """Warn, and keep the message to be stored with the command's result."""
    warn_all([message])


def warn_all(messages: Sequence[str]) -> None:
    """Issue the first few of many similar warnings, and count the rest."""
    messages = list(dict.fromkeys(messages))
    _kept.update(dict.fromkeys(messages[:_MAX_KEPT]))
    for message in messages[:_MAX_WARNINGS]:
        notify(message)
    if more := len(messages[_MAX_WARNINGS:]):
        notify(f"There are {more} more such warnings.")


def kept_warnings() -> tuple[str, ...]:
    """Return the warnings of the command so far."""
    return tuple(_kept)


@contextmanager
def keeping_warnings(earlier: Sequence[str] = ()) -> Iterator[None]:
    outer = dict(_kept)
    _kept.clear()
    _kept.update(dict.fromkeys(earlier))
    try:
        yield
    finally:
        _kept.clear()
        _kept.update(outer)


def refuse(cause: str, fix: str, flag: str, insists: bool | None) -> str:
    """Raise for a judgement, unless the user `insists` with `flag`. Returns a warning to store."""
    if not insists:
        raise GeosemiError(f"{cause} {fix} To go on regardless, give {flag}.")
    return f"{cause} This was accepted with {flag}."


def printable(text: str) -> str:
    """Drop colour codes and control characters, which XML forbids. Line breaks stay."""
    return re.sub(r"\x1b\[[\d;]*m|[\x00-\x08\x0b-\x1f\x7f-\x9f\ufffe\uffff]", "", text)


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that suggests the closest known name, or lists them all."""
    names = sorted(known)
    close = get_close_matches(word, names, n=1)
    return f"Did you mean {close[0]}?" if close else f"Choose from: {', '.join(names)}."
