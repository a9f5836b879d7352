"""Running the commands as a user would."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from support import PROJECT

TOOLS = Path(sys.executable).parent
GEOSEMI = str(TOOLS / "geosemi")
DEADLINE = 400  # against a hang; no test is about speed


class Cluster(NamedTuple):
    state: Path
    data: Path
    printed: str
    variables: dict

    def processes(self):
        record = json.loads((self.state / "processes.json").read_text())
        heads = [psutil.Process(pid) for pid, _ in record.values()]
        return [process for head in heads for process in (head, *head.children(recursive=True))]

    def named(self, actor):
        found = []
        for process in self.processes():
            with suppress(psutil.NoSuchProcess):
                if f"ray::{actor}" in " ".join(process.cmdline()):
                    found.append(process)
        return found


def run(*command, fails=False, **options):
    result = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, timeout=DEADLINE, **options
    )
    assert bool(result.returncode) == fails, result.stdout + result.stderr
    assert "Traceback" not in result.stderr
    return result


def local_cluster(*arguments):
    return run(sys.executable, PROJECT / "cluster/local.py", *arguments).stdout


@contextmanager
def started(log, *command):
    with log.open("w") as file:
        process = subprocess.Popen(list(map(str, command)), stdout=file, stderr=file)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def wait_until(condition, process=None, pause=0.1):
    deadline = time.monotonic() + DEADLINE
    while not (found := condition()):
        assert not process or process.poll() is None, "the command ended first"
        assert time.monotonic() < deadline
        time.sleep(pause)
    return found
