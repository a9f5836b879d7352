"""Imports and configures MLflow's client, for no longer than a command needs it."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import TYPE_CHECKING

from geosemi.process import environment, log_level
from geosemi.tracking.server import NO_TELEMETRY, TrackingServer

if TYPE_CHECKING:
    from geosemi.tracking.tracker import Tracker

_CLIENT_DEFAULTS = NO_TELEMETRY | {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",  # else a server that is down blocks for four minutes
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",  # the URL may hold a password
}


@contextmanager
def mlflow_client() -> Iterator[None]:
    """Import MLflow, which takes seconds, with short timeouts and without telemetry or logs."""
    with environment({k: v for k, v in _CLIENT_DEFAULTS.items() if k not in os.environ}):
        import_module("mlflow")  # which sets its logger's level
        with log_level(logging.ERROR, "mlflow", "alembic"):
            yield


@contextmanager
def open_tracker(server: TrackingServer, experiment: str) -> Iterator["Tracker"]:
    with mlflow_client():
        from geosemi.tracking.tracker import Tracker

        yield Tracker(server, experiment)
