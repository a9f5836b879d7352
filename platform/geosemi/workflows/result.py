from typing import Any, NamedTuple


class Result(NamedTuple):
    """What `train` and `evaluate` return."""

    out: str
    metrics: dict[str, Any]  # as in metrics.json
