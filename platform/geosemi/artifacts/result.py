"""The return value of the commands that measure something."""

from typing import Any, NamedTuple


class Result(NamedTuple):
    """What every command that measures something returns."""

    out: str
    metrics: dict[str, Any]  # as in its JSON file
