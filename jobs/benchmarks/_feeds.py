"""Our side of the reading benchmarks: a store, and its batches as a training worker gets them."""

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from _turns import CORES, one_turn, steady_rate

import geosemi

if TYPE_CHECKING:
    from geosemi.samples import SampleSource

_SECONDS_TO_WIND_DOWN = 3  # a thread of Ray Data's that outlives Ray ends the whole process


def _ingest(source: str, store: Path) -> float:
    started = time.perf_counter()
    geosemi.ingest(source, store, engine="ray")
    return time.perf_counter() - started


def ingest(source: str, store: Path) -> float:
    """The seconds that it took when the store was made, with Ray's start."""
    record = store.with_suffix(".seconds")
    seconds = one_turn(partial(_ingest, source, store)).rate  # a kept store may be out of date
    if not record.exists():
        record.write_text(str(seconds))
    return float(record.read_text())


def store_of(data: str, new_store: Path) -> str:
    from datasets_ingest.schema.manifest import MANIFEST
    from datasets_ingest.storage import uris

    if uris.find_file(uris.resolve(data), MANIFEST):
        return data
    ingest(data, new_store)
    return str(new_store)


def feed_rate(source: "SampleSource", seconds: float, warm_up: float = 4) -> float:
    import torch

    from geosemi.feed.ray_data import RayDataFeed
    from geosemi.runtime.ray_compat import data_callbacks
    from geosemi.runtime.session import ray_session
    from geosemi.training.batches import upload

    def sizes() -> Iterator[int]:
        # One reader more than cores, so that none idles between two tasks.
        feed = RayDataFeed(source, 1, CORES + 1, 0.5, data_callbacks() or ())
        for batch in feed.batches(0, range(10**9)):
            yield len(upload(batch.windows, torch.device("cpu"))[0])

    with ray_session():
        rate = steady_rate(sizes(), seconds, warm_up)
        time.sleep(_SECONDS_TO_WIND_DOWN)
    return rate
