"""Ingest of a data set, and of ten times as much: seconds, and the peak memory of any process.

Each file of the local folder is linked ten times under new names, so the copies take no room.
"""

import argparse
import contextlib
import io
import threading
import time
from pathlib import Path

from _turns import workplace  # isort: skip

import psutil

import geosemi
from geosemi.runtime.session import ray_session


def multiply(source: Path, target: Path, times: int) -> int:
    files = [path for path in source.rglob("*") if path.is_file()]
    for path in files:
        folder = target / path.parent.relative_to(source)
        folder.mkdir(parents=True, exist_ok=True)
        for copy in range(times):
            (folder / f"{copy}-{path.name}").symlink_to(path)
    return times * len(files)


def measure(source: Path, store: Path) -> tuple[float, float, float]:
    """Seconds, and the peak resident MB of the driver and of the largest worker."""
    driver, peaks, done = psutil.Process(), [0, 0], threading.Event()

    def watch() -> None:
        while not done.wait(0.5):
            peaks[0] = max(peaks[0], driver.memory_info().rss)
            for child in driver.children(recursive=True):
                with contextlib.suppress(psutil.Error):
                    if "MapWorker" in " ".join(child.cmdline()):
                        peaks[1] = max(peaks[1], child.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    started = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        geosemi.ingest(source, store)
    done.set()
    return time.perf_counter() - started, peaks[0] / 1e6, peaks[1] / 1e6


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("data", type=Path, help="a local folder")
    if not (source := flags.parse_args().data.resolve()).is_dir():
        flags.error(f"{source} is not a folder. Give a local one, unpacked.")
    rows = []
    with workplace(None) as scratch, ray_session():
        for times in (1, 10):
            files = multiply(source, data := Path(scratch, f"data-{times}"), times)
            rows.append((files, *measure(data, Path(scratch, f"store-{times}"))))
    print(f"{'files':>9}{'seconds':>9}{'driver MB':>11}{'worker MB':>11}")
    for files, seconds, driver, worker in rows:
        print(f"{files:>9,}{seconds:>9.1f}{driver:>11.0f}{worker:>11.0f}")
    print("Ratios:", ", ".join(f"{b / max(a, 1e-9):.2f}" for a, b in zip(*rows, strict=True)))


if __name__ == "__main__":
    main()
