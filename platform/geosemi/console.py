"""Prints geosemi's log records and progress, unless the caller has configured logging."""

import logging
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr
from contextvars import ContextVar
from datetime import timedelta
from typing import Any, Protocol

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from datasets_ingest.errors import GeosemiWarning, printable
from geosemi.process import log_level

logger = logging.getLogger("geosemi")

_SECONDS_BETWEEN_LINES, _SECONDS_OF_HISTORY = 15, 300
_in_progress = ContextVar("in_progress", default=False)


class Advance(Protocol):
    def __call__(self, done: int, total: int, note: str = "") -> None: ...


class _ConsoleHandler(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        # Bound now, so that it still reaches the user once sys.stdout leads to Ray's log file.
        self.console = Console(
            file=sys.stdout, markup=False, emoji=False, highlight=False, soft_wrap=True
        )

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        self.console.print(printable(prefix + record.getMessage()))


@contextmanager
def output(command_line: bool = False) -> Iterator[None]:
    """Print the `geosemi` logger's records to standard output, unless it has a handler.

    The command line prints them in any case, with every GeosemiWarning as one more line.
    """
    show, stderr = warnings.showwarning, sys.stderr

    def show_warning(message: Any, category: type[Warning], *where: Any) -> None:
        if not issubclass(category, GeosemiWarning):
            show(message, category, *where)
        elif command_line:
            logger.warning(str(message))
        else:
            with redirect_stderr(stderr):  # past Ray's log file
                show(message, category, *where)

    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = show_warning  # type: ignore[assignment]
        if command_line:
            warnings.simplefilter("always", GeosemiWarning)
        if command_line or not logger.hasHandlers():
            logger.addHandler(handler := _ConsoleHandler())
            stack.callback(logger.removeHandler, handler)
            stack.callback(setattr, logger, "propagate", logger.propagate)
            logger.propagate = False
            if not logger.level and logger.root.level == logging.WARNING:  # nobody has chosen one
                stack.enter_context(log_level(logging.INFO, logger.name))
        yield


@contextmanager
def progress(
    label: str, count: str = "{done}/{total}", in_bursts: bool = False
) -> Iterator[Advance]:
    """Show a live bar on a terminal, and otherwise log a line now and then.

    Inside another one, as in a sweep's trial, it shows nothing. Work that ends `in_bursts` has no
    recent pace, so the time left follows from its pace since the start.
    """
    if _in_progress.get() or not logger.isEnabledFor(logging.INFO):
        yield lambda done, total, note="": None
        return
    console = next((h.console for h in logger.handlers if isinstance(h, _ConsoleHandler)), None)
    live = bool(console and console.is_terminal)
    columns = TextColumn(label), BarColumn(20), TextColumn("{task.description}", markup=False)
    bar = Progress(
        *columns,
        console=console,
        refresh_per_second=2,
        redirect_stdout=False,
        redirect_stderr=False,
        speed_estimate_period=_SECONDS_OF_HISTORY,
    )
    task = bar.add_task("starting", total=None)
    last_line, last_done = -float("inf"), None
    reached: dict[int, float] = {}  # when each count was

    def seconds_left(done: int, total: int) -> float | None:
        if not in_bursts:
            return bar.tasks[0].time_remaining
        at, first = reached.setdefault(done, time.monotonic()), min(reached)
        return round((at - reached[first]) * (total - done) / max(1, done - first))

    def advance(done: int, total: int, note: str = "") -> None:
        nonlocal last_line, last_done
        bar.update(task, completed=done, total=total)
        left = (seconds := seconds_left(done, total)) and f"{timedelta(seconds=seconds)} left"
        text = "  ".join(filter(None, [count.format(done=done, total=total), left or "", note]))
        bar.update(task, description=text)
        due = time.monotonic() > last_line + _SECONDS_BETWEEN_LINES
        if not live and (due or done == total != last_done):
            logger.info(f"{label} {text}")
            last_line, last_done = time.monotonic(), done

    with ExitStack() as stack:
        stack.callback(_in_progress.reset, _in_progress.set(True))
        if live:
            stack.enter_context(bar)
        yield advance
