"""The return value of the commands that measure something."""

from typing import Any, NamedTuple


class Result(NamedTuple):
    """The return value of every command that measures something.

    Attributes:
        out: The output folder.
        metrics: The content of the command's JSON file.
    """

    out: str
    metrics: dict[str, Any]
