"""What each Ray Train worker runs: it puts the feed, the method and the loop together."""

import time
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import ray.train.torch
import torch
from ray.exceptions import RayActorError
from ray.util.queue import Queue

from datasets_ingest.errors import GeosemiError
from datasets_ingest.manifest import Manifest
from geosemi.feed.reader import SampleReader
from geosemi.feed.sampler import labelled_areas, validation_samples
from geosemi.feed.stream import Feed
from geosemi.methods.base import Context, Method
from geosemi.nets.inputs import Normaliser
from geosemi.recipes.config import TrainConfig
from geosemi.training.backend import TorchBackend
from geosemi.training.batches import device_batches
from geosemi.training.checkpoints import Checkpoints
from geosemi.training.loop import DivergedError, Loop, Row
from geosemi.training.validation import Validator
from geosemi.workflows.origin import Start

_SECONDS_BETWEEN_PROGRESS = 1


@dataclass(frozen=True)
class WorkerJob:
    """Its events are (kind, payload)."""

    config: TrainConfig
    method: type[Method[Any]]
    feed: Feed
    start: Any  # a Start in the object store: Ray Train would copy its weights into every call
    checkpoints: Checkpoints
    threads: int
    events: Queue

    def run(self) -> None:
        with suppress(RayActorError):  # the queue is gone: the driver has given up
            self.events.empty()
            try:
                self._train()
            except DivergedError as error:
                self.events.put(("diverged", str(error)))
            except Exception as error:
                self.events.put(("failed", _cause(error)))
                raise

    def _train(self) -> None:
        config, manifest = self.config, self.feed.store.manifest
        torch.set_num_threads(self.threads)  # Ray sets OMP_NUM_THREADS from the CPUs reserved
        backend = TorchBackend(ray.train.torch.get_device(), config.predict.precision)
        last_progress = 0.0

        def tell(kind: str, payload: object) -> None:
            if backend.rank == 0:
                self.events.put((kind, payload))

        def on_step(step: int, row: Row | None) -> None:
            nonlocal last_progress
            if row or time.monotonic() > last_progress + _SECONDS_BETWEEN_PROGRESS:
                tell("step", (step, row and row.values))
                last_progress = time.monotonic()

        torch.manual_seed(config.feed.seed)
        start: Start = ray.get(self.start)
        context = replace(make_context(config, manifest, backend), weights=start.weights)
        loop = Loop(self.method(config.options, context), backend, config.loop, config.feed.seed)
        if state := self.checkpoints.load_latest(lambda uri: tell("damaged", uri)):
            loop.load_state_dict(state)
        del state
        history = [tuple(row) for row in loop.history]
        tell("started", (loop.step, history, str(backend.dtype).removeprefix("torch.")))

        normalise = Normaliser(start.bands, backend.device)
        raw_batches = self.feed.batches(backend.rank, range(loop.step, config.loop.steps))
        batches = device_batches(raw_batches, normalise, backend.device)
        loop.run(batches, self._validator(backend, normalise), self.checkpoints, on_step)

    def _validator(self, backend: TorchBackend, normalise: Normaliser) -> Validator:
        store, window = self.feed.store, self.config.predict_window
        samples = validation_samples(store.manifest, window, self.config.loop.val_megapixels)
        size = max(1, self.feed.labelled_share * self.config.feed.window**2 // window**2)
        groups = [samples[start : start + size] for start in range(0, len(samples), size)]
        reader = SampleReader(store, window)
        batches = [reader.read(group) for group in groups[backend.rank :: backend.workers]]
        return Validator(batches, store.manifest.legend, normalise, backend)


def make_context(config: TrainConfig, manifest: Manifest, backend: TorchBackend) -> Context:
    by_area = (area.class_pixels for area in labelled_areas(manifest, config.feed))
    class_pixels = [sum(pixels) for pixels in zip(*by_area, strict=True)]
    bands = len(manifest.bands.names)
    return Context(bands, manifest.legend, class_pixels, config.loop.steps, backend)


def _cause(error: BaseException) -> str:
    """One line. Ray wraps what a reader raised in errors of its own."""
    link: BaseException | None = error
    while link is not None:
        if type(link) is GeosemiError:
            return str(link)
        error, link = link, getattr(link, "cause", None) or link.__cause__
    hint = " Raise --accumulate." if isinstance(error, torch.OutOfMemoryError) else ""
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}{hint}"
