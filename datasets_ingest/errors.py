"""The error and the warning that users see, and helpers for their messages."""

import warnings
from collections.abc import Iterable, Sequence
from difflib import get_close_matches

_MAX_WARNINGS = 5


class GeosemiError(Exception):
    """An error that the user can fix. The message names the file, the cause and the fix."""


class GeosemiWarning(UserWarning):
    """Input that geosemi can use, but that may give a poor or misleading result."""


def warn(message: str) -> None:
    warnings.warn(message, GeosemiWarning, stacklevel=2)


def warn_all(messages: Sequence[str]) -> None:
    """Issue the first few of many similar warnings, and count the rest."""
    for message in messages[:_MAX_WARNINGS]:
        warnings.warn(message, GeosemiWarning, stacklevel=2)
    if more := len(messages[_MAX_WARNINGS:]):
        warnings.warn(f"There are {more} more such warnings.", GeosemiWarning, stacklevel=2)


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that suggests the closest known name, or lists them all."""
    names = sorted(known)
    close = get_close_matches(word, names, n=1)
    return f"Did you mean {close[0]}?" if close else f"Choose from: {', '.join(names)}."
