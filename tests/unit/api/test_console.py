"""The progress lines of a log."""

import logging
from types import SimpleNamespace

from geosemi import console


def test_the_time_left_ignores_start_up_and_the_time_lost_to_a_restart(monkeypatch, caplog):
    clock = SimpleNamespace(monotonic=lambda: now)
    monkeypatch.setattr(console, "time", clock)
    # A step takes a second. The workers need 100 s to start, and restart from step 200.
    reports = [(0, 0), (100, 1), (399, 300), (900, 201), (1099, 400)]
    with caplog.at_level(logging.INFO, "geosemi"), console.progress("Train") as advance:
        for now, step in reports:  # noqa: B007
            advance(step, 1000)
    assert caplog.messages[2:] == [
        "Train 300/1000  0:11:40 left",
        "Train 201/1000",
        "Train 400/1000  0:10:00 left",
    ]
