"""What training reports to the driver. They pass through a Ray actor, so import no torch here."""

from collections.abc import Callable, Sequence
from typing import NamedTuple


class Started(NamedTuple):
    """The workers have loaded the latest checkpoint, at the start or after a failure."""

    step: int
    steps: int
    history: Sequence[tuple[int, dict[str, float]]]
    precision: str


class Stepped(NamedTuple):
    step: int
    values: dict[str, float] | None  # where the loop has logged some


class DamagedCheckpoint(NamedTuple):
    uri: str


class Idle(NamedTuple):
    """A second has passed on Ray without another event."""


class Failed(NamedTuple):
    cause: str
    diverged: bool = False


class Finished(NamedTuple):
    pass


Event = Started | Stepped | DamagedCheckpoint | Idle | Failed | Finished
OnEvent = Callable[[Event], None]


class CancelledError(Exception):
    """Raised by an `OnEvent` callback to stop training."""
