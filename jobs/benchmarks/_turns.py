"""Contenders take turns on this machine, each time in a new process with nothing else running."""

import argparse
import contextlib
import importlib
import logging
import multiprocessing
import os
import resource
import statistics
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, wait
from pathlib import Path
from typing import NamedTuple

import psutil

sys.path.append(str(Path(__file__).resolve().parents[1]))
importlib.import_module("_checkout")
os.environ["RAY_ADDRESS"] = "local"  # also in a submitted job: our readers get no other node

CORES = len(psutil.Process().cpu_affinity())
_SECONDS_BETWEEN_LOOKS = 3  # adding up shared memory takes time of its own


class Turn(NamedTuple):
    rate: float
    largest_mb: float  # the peak of any one process
    total_mb: float  # of all processes, with what they share counted once


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not a whole number of 1 or more")
    return int(text)


def bare_parser(description: str | None, rounds: int = 3) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--rounds", type=positive, default=rounds)
    return flags


def parser(description: str | None, data: str) -> argparse.ArgumentParser:
    flags = bare_parser(description)
    flags.add_argument("data", help=data)
    flags.add_argument("--work", help="keeps the prepared files for the next time")
    return flags


@contextlib.contextmanager
def workplace(kept: str | None) -> Iterator[Path]:
    """Bad input ends in its message."""
    from datasets_ingest.errors import GeosemiError

    with tempfile.TemporaryDirectory(prefix="geosemi-") as scratch:
        os.environ["GEOSEMI_RUNS"] = os.path.join(scratch, "runs")
        os.environ["GEOSEMI_CACHE_DIR"] = scratch
        try:
            (folder := Path(kept or scratch).resolve()).mkdir(parents=True, exist_ok=True)
            yield folder
        except GeosemiError as error:
            sys.exit(f"error: {error}")


def show_only_errors() -> None:
    from datasets_ingest.errors import GeosemiWarning

    logging.basicConfig(level=logging.ERROR)
    warnings.simplefilter("ignore", GeosemiWarning)


def mean_and_deviation(values: Sequence[float], digits: int = 3) -> str:
    """Format the mean, and the sample standard deviation if there are several values."""
    spread = f" ± {statistics.stdev(values):.{digits}f}" if len(values) > 1 else ""
    return f"{statistics.mean(values):.{digits}f}{spread}"


def steady_rate(counts: Iterable[int], seconds: float, warm_up: float = 2) -> float:
    """Things a second, where each item says how many it has done. The first starts the clock."""
    items = iter(counts)
    next(items)
    warm = time.perf_counter() + warm_up
    while (started := time.perf_counter()) < warm:
        next(items)
    done = 0
    while (elapsed := time.perf_counter() - started) < seconds:
        done += next(items)
    return done / elapsed


def _quietly(contender: Callable[[], float]) -> tuple[float, int]:
    from geosemi.process import take_over_process

    take_over_process()  # the allocator of the command line, for every contender
    warnings.filterwarnings("ignore", "Dataset has no geotransform")
    with open(os.devnull, "w") as nowhere, contextlib.redirect_stdout(nowhere):
        return contender(), 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def one_turn(contender: Callable[[], float]) -> Turn:
    largest = total = 0
    others = set(psutil.Process().children(recursive=True))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        outcome = pool.submit(_quietly, contender)
        while not wait([outcome], _SECONDS_BETWEEN_LOOKS).done:
            with contextlib.suppress(psutil.Error):  # one has just ended
                processes = set(psutil.Process().children(recursive=True)) - others
                sizes = [process.memory_full_info() for process in processes]
                largest = max(largest, *(size.rss for size in sizes))
                total = max(total, sum(size.pss for size in sizes))
        rate, own = outcome.result()
    return Turn(rate, max(largest, own) / 1e6, max(total, own) / 1e6)


def compete(
    contenders: Mapping[str, Callable[[], float]],
    ratios: Iterable[tuple[str, str]],
    unit: str,
    rounds: int,
) -> dict[str, float]:
    """Each contender returns its rate. Prints their medians, and returns them."""
    turns: dict[str, list[Turn]] = {name: [] for name in contenders}
    for number in range(rounds):
        for name, contender in contenders.items():
            turns[name].append(turn := one_turn(contender))
            print(f"Round {number + 1}, {name}: {turn.rate:,.2f}", flush=True)
    medians = {name: statistics.median(t.rate for t in taken) for name, taken in turns.items()}
    print(f"\n{unit:>22}  peak MB: one process    all   on {CORES} cores")
    for name, taken in turns.items():
        _, largest, total = map(max, zip(*taken, strict=True))
        print(f"{medians[name]:>22,.2f}{largest:>22,.0f}{total:>7,.0f}   {name}")
    for ours, peer in ratios:
        each = [a.rate / b.rate for a, b in zip(turns[ours], turns[peer], strict=True)]
        spread = f"{min(each):.2f} to {max(each):.2f}"
        print(f"Median ratio {statistics.median(each):.2f} ({spread}): {ours} / {peer}")
    return medians
