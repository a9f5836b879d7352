"""Where runs are tracked."""

import os
import re
import socket
import threading
import urllib.request
from contextlib import suppress
from http import HTTPStatus
from http.client import HTTPException
from pathlib import Path
from ssl import SSLError
from urllib.error import HTTPError, URLError
from urllib.parse import urlsplit

from datasets_ingest.errors import GeosemiError

_SQLITE = "sqlite:///"
_DATABASE_PORTS = {"postgresql": 5432, "mysql": 3306, "mssql": 1433}
_SECONDS_TO_ANSWER = 5

# For a light `mlflow server` on this machine.
SERVER_FLAGS = ("--host", "127.0.0.1", "--workers", "1")
NO_TELEMETRY = {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_MODEL_CATALOG_URI": ""}
SERVER_VARIABLES = NO_TELEMETRY | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}


def page(server: str, path: str = "experiments") -> str:
    """Build a link into MLflow's UI, in its view for model training.

    With no server, from within it.
    """
    return f"{server.rstrip('/')}{'/' * bool(server)}#/{path}?workflowType=machine_learning"


def check_model_name(name: str | None) -> None:
    """Refuse a name that MLflow's registry would refuse only after training."""
    if name is not None and not re.fullmatch(r"\w[\w. -]{0,199}", name):
        raise GeosemiError(
            f"--register {name!r} is no name for a model. Use letters, digits, dots and dashes."
        )


class TrackingServer:
    """$MLFLOW_TRACKING_URI, else SQLite in `local_folder`."""

    def __init__(self, local_folder: str) -> None:
        uri = os.environ.get("MLFLOW_TRACKING_URI") or f"{_SQLITE}{local_folder}/mlflow.db"
        if ("://" not in uri and not uri.startswith("databricks")) or uri.startswith("file:"):
            raise GeosemiError(
                f"MLFLOW_TRACKING_URI is {uri}, but MLflow no longer tracks to a folder. Give an "
                "http(s):// server or sqlite:///PATH, or unset it."
            )
        experiment = os.environ.get("MLFLOW_EXPERIMENT_NAME", "")
        if uri.startswith("databricks") and not experiment.startswith("/"):
            raise GeosemiError(
                "Databricks names an experiment by its path in the workspace. Set "
                "MLFLOW_EXPERIMENT_NAME to one, such as /Shared/geosemi."
            )
        self.database = (
            Path(uri.removeprefix(_SQLITE)).resolve() if uri.startswith(_SQLITE) else None
        )
        self.uri = f"{_SQLITE}{self.database}" if self.database else uri
        self.is_web = uri.startswith(("http://", "https://"))

    def failure(self, cause: str) -> GeosemiError:
        if self.database:
            return GeosemiError(
                f"MLflow at {self} failed ({cause}). Check the free space and the file's "
                "permissions. If it is damaged, move it away: the runs' folders do not need it."
            )
        return GeosemiError(
            f"MLflow at {self} failed ({cause}). Check MLFLOW_TRACKING_URI, the login and that "
            "the server is up, then run the same command again."
        )

    def check(self) -> None:
        """Raise unless the server answers within seconds.

        MLflow's client would wait for minutes.
        """
        answered = threading.Event()

        def ask() -> None:
            with suppress(OSError, ValueError, HTTPException):
                self._ask()
                answered.set()

        asking = threading.Thread(target=ask, daemon=True)
        asking.start()
        asking.join(_SECONDS_TO_ANSWER)
        if not answered.is_set():
            raise self.failure("no answer")

    def _ask(self) -> None:
        url = urlsplit(str(self))
        if self.is_web:
            try:
                address = f"{str(self).rstrip('/')}/health"
                urllib.request.urlopen(address, timeout=_SECONDS_TO_ANSWER).close()
            except HTTPError as error:  # the login is for the client to judge
                if error.code >= HTTPStatus.INTERNAL_SERVER_ERROR:
                    raise
            except URLError as error:  # and so is the certificate
                if not isinstance(error.reason, SSLError):
                    raise
        elif url.hostname and (port := _DATABASE_PORTS.get(url.scheme.partition("+")[0])):
            socket.create_connection((url.hostname, url.port or port), _SECONDS_TO_ANSWER).close()

    def __str__(self) -> str:
        """Return the URI without any login, so that it can be shown."""
        return (
            re.sub(r"://.*@", "://", self.uri).partition("?")[0] if not self.database else self.uri
        )
