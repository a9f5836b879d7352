"""The error that users see as a message instead of a traceback."""

from collections.abc import Callable, Iterable
from difflib import get_close_matches

Note = Callable[[str], None]  # tells the user something that is no error


class GeosemiError(Exception):
    """Something the user can mend. The message names the file, the cause and the fix."""


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def suggest(word: str, known: Iterable[str]) -> str:
    """The closing sentence of a message about a name that does not exist."""
    names = sorted(known)
    close = get_close_matches(word, names, n=1)
    return f"Did you mean {close[0]}?" if close else f"Choose from: {', '.join(names)}."
