"""What a workflow tells the user: a live bar on a terminal, occasional lines in a job's log."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import Protocol

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

_SECONDS_BETWEEN_LINES = 15
_WARNINGS_SHOWN = 5


class Advance(Protocol):
    def __call__(self, done: int, total: int, note: str = "") -> None: ...


class Terminal:
    def __init__(self) -> None:
        # Bound now, so that it still reaches the user once sys.stdout leads to the log file.
        self._console = Console(
            file=sys.stdout, markup=False, emoji=False, highlight=False, soft_wrap=True
        )

    def say(self, text: str) -> None:
        self._console.print(text)

    def warn(self, warnings: Sequence[str]) -> None:
        for warning in warnings[:_WARNINGS_SHOWN]:
            self.say(warning)
        if more := len(warnings[_WARNINGS_SHOWN:]):
            self.say(f"There are {more} more such warnings.")

    @contextmanager
    def progress(self, label: str, count: str = "{done}/{total}") -> Iterator[Advance]:
        columns = TextColumn(label), BarColumn(20), TextColumn("{task.description}", markup=False)
        live = self._console.is_terminal
        bar = Progress(
            *columns,
            console=self._console,
            disable=not live,
            refresh_per_second=2,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        task = bar.add_task("starting", total=None)
        remaining = _estimator()
        last_line, last_done = -float("inf"), None

        def advance(done: int, total: int, note: str = "") -> None:
            nonlocal last_line, last_done
            text = "  ".join(
                filter(None, [count.format(done=done, total=total), remaining(done, total), note])
            )
            bar.update(task, completed=done, total=total, description=text)
            due = time.monotonic() > last_line + _SECONDS_BETWEEN_LINES
            if not live and (due or done == total != last_done):
                self.say(f"{label} {text}")
                last_line, last_done = time.monotonic(), done

        if live:
            bar.start()
        try:
            yield advance
        finally:
            if live:
                bar.stop()


def _estimator() -> Callable[[int, int], str]:
    """Times from the first thing done, which leaves out start-up and what a resumed run had."""
    marks: list[tuple[int, float]] = []

    def remaining(done: int, total: int) -> str:
        if len(marks) < 2 or done < marks[-1][0]:
            marks[:] = [*marks[-1:], (done, time.monotonic())]
        first_done, first_time = marks[-1]
        if not first_done < done < total:
            return ""
        seconds = (time.monotonic() - first_time) * (total - done) / (done - first_done)
        return f"{timedelta(seconds=round(seconds))} left"

    return remaining
