"""What training reports to the driver. They pass through a Ray actor, so import no torch here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Started:
    """The workers have loaded the latest checkpoint, at the start or after a failure."""

    step: int
    steps: int
    history: Sequence[tuple[int, dict[str, float]]]
    precision: str
    restart_cause: str | None = None


@dataclass(frozen=True)
class Stepped:
    step: int
    values: dict[str, float] | None  # where the loop has logged some


@dataclass(frozen=True)
class DamagedCheckpoint:
    uri: str


@dataclass(frozen=True)
class Idle:
    """A second has passed on Ray without another event."""


@dataclass(frozen=True)
class Failed:
    cause: str
    kind: Literal["diverged", "out of memory"] | None = None  # a restart would meet these again


@dataclass(frozen=True)
class Finished:
    history: Sequence[tuple[int, dict[str, float]]] = ()  # the whole, if steps have not told it


Event = Started | Stepped | DamagedCheckpoint | Idle | Failed | Finished
OnEvent = Callable[[Event], None]


class CancelledError(Exception):
    """Raised by an `OnEvent` callback to stop training."""
