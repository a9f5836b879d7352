"""Where runs are tracked."""

import os
import re
from pathlib import Path

from datasets_ingest.errors import GeosemiError

_SQLITE = "sqlite:///"

# For a light `mlflow server` on this machine.
SERVER_FLAGS = ("--host", "127.0.0.1", "--workers", "1")
SERVER_VARIABLES = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}


def page(server: str, path: str = "experiments") -> str:
    """A link into MLflow's UI, in its view for model training."""
    return f"{server.rstrip('/')}/#/{path}?workflowType=machine_learning"


class TrackingServer:
    """$MLFLOW_TRACKING_URI, else SQLite in `local_folder`."""

    def __init__(self, local_folder: str) -> None:
        uri = os.environ.get("MLFLOW_TRACKING_URI") or f"{_SQLITE}{local_folder}/mlflow.db"
        if ("://" not in uri and not uri.startswith("databricks")) or uri.startswith("file:"):
            raise GeosemiError(
                f"MLFLOW_TRACKING_URI is {uri}, but MLflow no longer tracks to a folder. Give an "
                "http(s):// server or sqlite:///PATH, or unset it."
            )
        self.database = (
            Path(uri.removeprefix(_SQLITE)).resolve() if uri.startswith(_SQLITE) else None
        )
        self.uri = f"{_SQLITE}{self.database}" if self.database else uri
        self.is_web = uri.startswith(("http://", "https://"))

    def __str__(self) -> str:
        """Without any login, so that it can be shown."""
        return (
            re.sub(r"://.*@", "://", self.uri).partition("?")[0] if not self.database else self.uri
        )
