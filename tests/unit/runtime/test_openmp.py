"""OpenMP's spin-waiting is switched off on a busy machine. Nothing here is timed."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

from geosemi.runtime import openmp

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs libgomp and /proc")

COUNT_SLEEPS = """
import pathlib, re, threading, time, torch
from geosemi.runtime.openmp import spinning_off

def threads():
    return set(pathlib.Path("/proc/self/task").iterdir())

def sleeps():
    return int(re.search(r"\\nvoluntary_ctxt_switches:(.*)", (helper / "status").read_text())[1])

def sleeps_in_50_operations():
    before = sleeps()
    for _ in range(50):
        tensor.add_(1)
        time.sleep(0.01)
    return sleeps() - before

torch.set_num_threads(2)
others = threads()
tensor = torch.ones(1 << 20)
(helper,) = threads() - others
with spinning_off():
    print(sleeps_in_50_operations())
time.sleep(0.5)
print(sleeps_in_50_operations())
"""


@pytest.mark.skipif(os.cpu_count() < 2, reason="with one CPU, OpenMP never spins")
def test_the_spare_team_makes_threads_sleep_for_as_long_as_it_is_held():
    spin_for_ever = os.environ | {"OMP_WAIT_POLICY": "ACTIVE"}
    printed = subprocess.check_output([sys.executable, "-c", COUNT_SLEEPS], env=spin_for_ever)
    held, released = map(int, printed.split())
    assert held > 25 > released


def test_spinning_follows_the_time_spent_waiting_for_a_cpu(monkeypatch):
    assert openmp._seconds_waited()
    # Two readings for each check: busy, idle, idle, busy, and then busy for ever.
    readings, events = iter([0, 1, 1, 1, 1, 1, 1, 2]), []

    def seconds_waited():
        events.append("read")
        return {} if (reading := next(readings, None)) is None else {"thread": reading}

    @contextmanager
    def spinning_off():
        events.append("off")
        yield
        events.append("on")

    monkeypatch.setattr(openmp, "_SECONDS_BETWEEN_CHECKS", 0.001)
    monkeypatch.setattr(openmp, "_seconds_waited", seconds_waited)
    monkeypatch.setattr(openmp, "spinning_off", spinning_off)
    with openmp.adaptive_spinning():
        while len(events) < 20:
            time.sleep(0.01)
    assert events[:11] == ["off", *["read"] * 4, "on", *["read"] * 4, "off"]
    assert [event for event in events[11:] if event != "read"] == ["on"]
