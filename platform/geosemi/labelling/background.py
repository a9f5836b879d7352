"""Keeps the live model at work in threads. The page does not wait for torch, or for the hub."""

import os
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from datasets_ingest.errors import GeosemiError
from geosemi.labelling.imagery import Imagery, Readers
from geosemi.process import alongside, in_thread, keep_memory_small
from geosemi.settings import WeightsConfig

if TYPE_CHECKING:
    from geosemi.labelling.live import Live

_SECONDS_OF_REST = 0.5


class Background(ExitStack):
    def __init__(self, imagery: Imagery, weights: WeightsConfig) -> None:
        super().__init__()
        self._imagery, self._weights = imagery, weights
        self._readers = self.enter_context(Readers(imagery))
        self._woken, self._loaded = [threading.Event(), threading.Event()], threading.Event()
        self.live: Live | None = None
        self.problems: dict[str, str] = {}

    def start(self) -> None:
        self.enter_context(alongside(self._textures))
        self.enter_context(alongside(self._cells))
        self.enter_context(alongside(keep_memory_small))

    def wake(self) -> None:
        for event in self._woken:
            event.set()

    def _guarded(self, kind: str, work: Callable[[], object]) -> None:
        try:
            work()
        except GeosemiError as error:
            self.problems[kind] = str(error)
        except Exception as error:
            self.problems[kind] = f"It failed ({type(error).__name__}). The terminal has more."
            raise

    def _repeat(
        self, step: Callable[[], bool], woken: threading.Event, done: threading.Event
    ) -> None:
        while not done.is_set():
            woken.clear()
            if not step():
                woken.wait(_SECONDS_OF_REST)

    def _textures(self, done: threading.Event) -> None:
        def work() -> None:
            import joblib
            import torch

            from geosemi.labelling.live import Live

            torch.set_num_threads(max(1, joblib.cpu_count() // 2))
            torch.optim.LBFGS([torch.zeros(1)])  # its imports would delay the first map by seconds
            self.live = Live(self._imagery, self._readers)
            self._loaded.set()
            self._repeat(self.live.add_textures, self._woken[0], done)

        self._guarded("textures", work)

    def _cells(self, done: threading.Event) -> None:
        def waited(is_ready: Callable[[], bool]) -> bool:
            while not is_ready() and not done.wait(0.1):
                pass
            return not done.is_set()

        def work() -> None:
            import torch

            from geosemi.labelling.features import load_probe
            from geosemi.methods.segmentation.quick.features import Encoder

            if sys.platform == "linux":  # where this is the thread's own
                os.nice(10)
            loading = in_thread(lambda: load_probe(self._imagery, self._weights.weights))
            if waited(loading.done) and self.live:
                self.live.encoder = Encoder(loading.result(), torch.device("cpu"))
                self._repeat(self.live.add_cells, self._woken[1], done)

        if self._weights.pretrained and waited(self._loaded.is_set):
            self._guarded("cells", work)

    def status(self) -> dict[str, Any]:
        live = self.live
        return {
            "problems": self.problems,
            "pretrained": self._weights.pretrained,
            "backlog": live.backlog() if live else {},
            "revision": [live.fit_revision, live.map_revision] if live else None,
        }
