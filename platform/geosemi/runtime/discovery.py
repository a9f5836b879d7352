"""Finds a running Ray cluster, without importing Ray."""

import os
import socket
import sys
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

from datasets_ingest.errors import GeosemiError


def has_cluster() -> bool:
    is_connected = (ray := sys.modules.get("ray")) and ray.is_initialized()
    return bool(is_connected or running_cluster())


def running_cluster() -> str | None:
    """Return the address of the cluster to join, if there is one."""
    address = os.environ.get("RAY_ADDRESS")
    if address == "local":
        return None
    if not address or address == "auto":
        last_started = _last_started()  # outlives a cluster that was killed
        if last_started and _answers(last_started):
            return last_started
        if not address:
            return None
    if "://" in address:
        raise GeosemiError(
            "RAY_ADDRESS is a URL, which only `ray job submit` takes. Submit the job, or set it "
            "to the head's HOST:PORT, or to `local` to run on this machine."
        )
    if not _answers(address):
        raise GeosemiError(
            f"No Ray cluster answers at RAY_ADDRESS={address}. Start it, or unset RAY_ADDRESS "
            "to run on this machine."
        )
    return address


def _last_started() -> str | None:
    """Read the address that `ray start` leaves in Ray's temporary folder."""
    system = os.environ.get("TMPDIR") if sys.platform == "linux" else None
    file = Path(os.environ.get("RAY_TMPDIR") or system or "/tmp", "ray", "ray_current_cluster")
    with suppress(OSError):
        return file.read_text().strip()
    return None


def _answers(address: str) -> bool:
    with suppress(OSError, ValueError):
        url = urlsplit(f"//{address}")
        if url.port:
            socket.create_connection((url.hostname, url.port), timeout=5).close()
            return True
    return False
