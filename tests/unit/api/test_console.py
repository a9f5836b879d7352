"""The progress lines of a log."""

import logging
from types import SimpleNamespace

from rich.console import Console

from geosemi import console


def test_the_time_left_ignores_start_up_and_resumed_work(monkeypatch, caplog):
    now = 0
    monkeypatch.setattr(console, "time", SimpleNamespace(monotonic=lambda: now))
    monkeypatch.setattr("rich.progress.get_console", lambda: Console(get_time=lambda: now))
    # A step takes a second. The workers need 100 s to start, and resume from step 200.
    with caplog.at_level(logging.INFO, "geosemi"), console.progress("Train") as advance:
        for now, step in [(0, 0), (100, 201), (199, 300)]:  # noqa: B007
            advance(step, 1000)
    assert caplog.messages[1:] == ["Train 201/1000", "Train 300/1000  0:11:40 left"]


def test_the_time_left_of_trials_that_end_together(monkeypatch, caplog):
    now = 0
    monkeypatch.setattr(console, "time", SimpleNamespace(monotonic=lambda: now))
    with caplog.at_level(logging.INFO, "geosemi"), console.progress("T", in_bursts=True) as advance:
        for now, done in [(0, 2), (590, 3), (600, 4), (700, 4)]:  # noqa: B007
            advance(done, 8)
    assert caplog.messages[-1] == "T 4/8  0:20:00 left"
