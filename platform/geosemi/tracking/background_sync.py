"""Syncs to MLflow from a thread, so that an outage does not block training."""

import logging
import threading
from collections.abc import Callable

from datasets_ingest.errors import GeosemiError
from geosemi.tracking.server import TrackingServer

logger = logging.getLogger(__name__)

_SECONDS_BETWEEN_SYNCS = 2
_SECONDS_AFTER_A_FAILURE = 10


class BackgroundSync:
    """Calls `sync` after each change. It sends whatever MLflow lacks, so repeating it is safe."""

    def __init__(self, server: TrackingServer, sync: Callable[[], None]) -> None:
        self._server, self._sync = server, sync
        self._due, self._closed = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def notify(self) -> None:
        self._due.set()

    def _run(self) -> None:
        away = False
        while self._due.wait() and not self._closed.is_set():
            self._due.clear()
            try:
                self._sync()
            except GeosemiError:
                if not (away or self._closed.is_set()):
                    logger.warning(
                        "MLflow does not answer. Training continues; its metrics are kept."
                    )
                away = True
                self._due.set()
            else:
                if away:
                    logger.info("MLflow answers again, and has the metrics that it missed.")
                away = False
            if self._closed.wait(_SECONDS_AFTER_A_FAILURE if away else _SECONDS_BETWEEN_SYNCS):
                return

    def close(self) -> GeosemiError | None:
        """Sync once more, and return the error that prevented it, if any."""
        self._closed.set()
        self._due.set()
        try:
            self._server.check()  # a request to a server that hangs would hold the thread
            self._thread.join()
            self._sync()
        except GeosemiError as error:
            return error
        return None
