"""What `geosemi doctor` checks on one node."""

import hashlib
import os
import platform
import secrets
import shutil
import socket
import tempfile
from collections.abc import Callable, Mapping
from functools import partial
from importlib.metadata import version
from typing import NamedTuple

import numpy as np

import geosemi
from datasets_ingest.errors import GeosemiError, counted
from datasets_ingest.rasters.gdal import gdal_env
from datasets_ingest.rasters.imagery import open_image
from datasets_ingest.storage import uris
from datasets_ingest.storage.retry import RETRY_SECONDS
from geosemi.artifacts.paths import PACKAGES
from geosemi.runtime.gpus import check_gpu
from geosemi.tracking.client import mlflow_client
from geosemi.tracking.server import TrackingServer

_LEAST_SCRATCH_GB = 5
_LEAST_SHARED_MEMORY_GB = 1


class CheckResult(NamedTuple):
    topic: str
    ok: bool
    text: str


class Expected(NamedTuple):
    """The driver's versions and locations, which every node must match."""

    versions: Mapping[str, str]
    data: str | None
    runs: str
    probe_file: str | None  # a file that the driver has put among the runs
    server: TrackingServer


def versions() -> dict[str, str]:
    libraries = ("ray", "torch", "rasterio", "pyarrow", "numpy", "mlflow")
    own = {"geosemi": geosemi.__version__, "source": _source_digest()}
    own["python"] = platform.python_version()
    return own | {name: version(name).partition("+")[0] for name in libraries}


def _source_digest() -> str:
    """Hash geosemi's code, since images that were built at different times have one version."""
    digest = hashlib.sha256()
    for package in PACKAGES:
        for path in sorted(package.rglob("*.py")):
            digest.update(str(path.relative_to(package)).encode() + path.read_bytes())
    return digest.hexdigest()[:8]


def check_node(expected: Expected, gpus: int) -> tuple[str, list[CheckResult]]:
    """Run the checks, and return the node's name and results. It changes the environment."""
    os.environ[RETRY_SECONDS] = "0"
    if gpus and not os.environ.get("CUDA_VISIBLE_DEVICES"):
        os.environ.pop("CUDA_VISIBLE_DEVICES", None)  # Ray hides them from a task without one
    checks: dict[str, Callable[[], str]] = {
        "versions": partial(_versions, expected.versions),
        "devices": partial(_devices, gpus),
        "space": partial(_space, gpus),
        "runs": partial(_runs, expected.runs, expected.probe_file),
        "data": partial(_data, expected.data),
        "MLflow": partial(_tracking, expected.server),
    }
    return socket.gethostname(), [attempt(topic, check) for topic, check in checks.items()]


def attempt(topic: str, check: Callable[[], str]) -> CheckResult:
    try:
        return CheckResult(topic, True, check())
    except GeosemiError as error:
        return CheckResult(topic, False, str(error))


def _versions(expected: Mapping[str, str]) -> str:
    found = versions()
    if others := [f"{n} {found[n]}, not {v}" for n, v in expected.items() if found[n] != v]:
        raise GeosemiError(f"It has {'; '.join(others)}. Use the driver's image on every node.")
    shown = ("geosemi", "source", "python", "ray", "torch")
    return ", ".join(f"{name} {found[name]}" for name in shown)


def _devices(gpus: int) -> str:
    import torch

    seen = torch.cuda.device_count()
    if seen < gpus:
        build = f"for CUDA {torch.version.cuda}" if torch.version.cuda else "without CUDA"
        raise GeosemiError(
            f"Ray counts {counted(gpus, 'GPU')}, but PyTorch, built {build}, sees {seen}. Check "
            "that `nvidia-smi` works there, with a driver for that CUDA."
        )
    names = {check_gpu(index) for index in range(gpus)}
    return f"{gpus} x {', '.join(names)}" if gpus else "no GPU"


def _space(gpus: int) -> str:
    scratch = shutil.disk_usage(folder := tempfile.gettempdir()).free / 1e9
    if scratch < _LEAST_SCRATCH_GB:
        raise GeosemiError(
            f"{folder} has {scratch:.1f} GB free, and maps and checkpoints pass through it. Give "
            f"it {_LEAST_SCRATCH_GB} GB, or set TMPDIR."
        )
    if gpus and shutil.disk_usage("/dev/shm").total < _LEAST_SHARED_MEMORY_GB * 1e9:
        raise GeosemiError(
            f"/dev/shm has less than {_LEAST_SHARED_MEMORY_GB} GB, too little for Ray and NCCL. "
            "Mount a larger one, as k8s/base/ray.yaml does."
        )
    return f"{scratch:.0f} GB free in {folder}"


def _runs(root: str, probe_file: str | None) -> str:
    """Write to the runs' folder and read back with GDAL, which has its own S3 client."""
    import rasterio

    if probe_file and not uris.is_remote(root) and not uris.find_file(probe_file):
        raise GeosemiError(
            f"{root} is on the driver's own disk. Set GEOSEMI_RUNS to an s3:// URI, or to a "
            "folder that every node mounts."
        )
    probe = uris.join(root, f".doctor-{secrets.token_hex(4)}.tif")
    with (
        uris.staged(probe) as path,
        gdal_env(),
        rasterio.open(path, "w", "GTiff", 1, 1, 1, dtype="uint8") as file,
    ):
        file.write(np.ones((1, 1, 1), np.uint8))
    try:
        with open_image(probe) as image:
            image.read(image.box)
    except GeosemiError as error:
        raise GeosemiError(
            f"{root} can be written, but GDAL cannot read there. It finds credentials on its own: "
            "give them in the environment or by a role, and on S3 set AWS_DEFAULT_REGION."
        ) from error
    finally:
        uris.remove(probe)
    return f"wrote, read and removed a file in {root}"


def _data(uri: str | None) -> str:
    if not uri:
        return "none is given, so jobs would train on generated data"
    found = uris.find_file(uri) or next(iter(uris.list_files(uri).values()), None)
    if not found:
        raise GeosemiError(f"{uri} does not exist here, or is empty. Check --data or GEOSEMI_DATA.")
    with uris.storage_errors(found.uri), uris.open_file(found.uri) as file:
        file.read(1)
    return f"read from {uri}"


def _tracking(server: TrackingServer) -> str:
    if server.database:
        return f"{server.database}, which only the driver uses, and which is on its disk"
    server.check()
    with mlflow_client():
        from geosemi.tracking.tracker import check_login

        check_login(server)
    return f"{server} answers, and lets this node in"
