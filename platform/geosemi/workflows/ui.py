"""`geosemi ui`: MLflow's web UI on the tracked runs."""

import logging
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
import webbrowser
from contextlib import suppress

from datasets_ingest.errors import GeosemiError
from geosemi.artifacts import paths
from geosemi.runtime.scope import command_scope
from geosemi.tracking.client import mlflow_client
from geosemi.tracking.server import SERVER_FLAGS, SERVER_VARIABLES, TrackingServer, page

logger = logging.getLogger(__name__)


@command_scope()
def open_ui(port: int, browser: bool) -> None:
    """Serve a local database on loopback until interrupted, or open a tracking server's UI."""
    server = TrackingServer(paths.local_runs_root())

    def show(link: str) -> None:
        logger.info(f"MLflow is at {link}")
        if browser:
            webbrowser.open(link)

    if server.is_web:
        show(page(str(server)))
        return
    if server.database and not server.database.exists():
        raise GeosemiError(
            f"{server.database} does not exist. Run this where you trained, or set GEOSEMI_RUNS."
        )
    if not 0 < port < 65536 or _listens(port):
        raise GeosemiError(f"Port {port} is in use or out of range. Choose another with --port.")
    with mlflow_client():
        from geosemi.tracking.tracker import latest_runs_path

        path = latest_runs_path(server)
    with tempfile.TemporaryFile("w+") as log:
        flags = [*SERVER_FLAGS, "--port", str(port), "--no-serve-artifacts"]
        process = subprocess.Popen(
            [sys.executable, "-m", "mlflow", "server", *flags],
            env=os.environ | SERVER_VARIABLES | {"MLFLOW_BACKEND_STORE_URI": server.uri},
            stdout=log,
            stderr=log,
            start_new_session=True,  # it has children, and they must all end with us
        )
        try:
            while process.poll() is None and not _listens(port):
                time.sleep(0.2)
            if process.poll() is None:
                show(page(f"http://127.0.0.1:{port}", path))
                logger.info("Ctrl-C stops it.")
                process.wait()
            log.seek(0)
            last_line = log.read().strip().rpartition("\n")[2].replace(server.uri, str(server))
            raise GeosemiError(f"The MLflow server on {server} stopped: {last_line}")
        except KeyboardInterrupt:
            logger.info("Stopped.")
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGTERM)
            process.wait()


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
