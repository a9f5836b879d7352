"""Joining the running Ray cluster, or starting an embedded one that stays on loopback."""

import json
import os
import secrets
import signal
import socket
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from urllib.parse import urlsplit

import psutil
import ray
from ray._private import ray_constants
from ray._private.utils import read_ray_address
from ray.exceptions import AuthenticationError

import datasets_ingest
import geosemi
from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage.retry import RETRY_SECONDS, retry_seconds
from geosemi.console import Terminal
from geosemi.runtime.log_capture import redirect_output
from geosemi.runtime.loopback import LOOPBACK_ONLY, make_private_home
from geosemi.runtime.nodes import prepare_nodes
from geosemi.runtime.pending import explain_waiting

PACKAGES = [Path(str(package.__file__)).parent for package in (geosemi, datasets_ingest)]

# Never credentials: Ray shows a job's environment in its dashboard and logs.
_FORWARDED = (
    "AWS_ENDPOINT_URL",
    "AWS_ENDPOINT_URL_S3",
    "AWS_REGION",
    "AWS_DEFAULT_REGION",
    "GEOSEMI_SCALES_TO",
    RETRY_SECONDS,
)
_JOB_CONFIG = "RAY_JOB_CONFIG_JSON_ENV_VAR"
_SECONDS_OF_PATIENCE = 300
_NO_USAGE = {"RAY_DATA_USAGE_DISABLED": "1"}  # else it starts an actor, and looks for Prometheus

_session_is_open = ContextVar("session_is_open", default=False)


@contextmanager
def ray_session(
    terminal: Terminal,
    log: str | None = None,
    *,
    inputs: Sequence[str] = (),
    outputs: Sequence[str] = (),
) -> Iterator[None]:
    """Ray is connected inside, and what it prints goes to `log`. Sessions can nest.

    Workers are to read `inputs` and write to `outputs`.
    """
    with ExitStack() as stack:
        if not _session_is_open.get():
            seconds = retry_seconds() if os.environ.get(RETRY_SECONDS) else _SECONDS_OF_PATIENCE
            stack.callback(_session_is_open.reset, _session_is_open.set(True))
            stack.enter_context(redirect_output(log))
            stack.enter_context(environment(_NO_USAGE | {RETRY_SECONDS: f"{seconds:.0f}"}))
            if not ray.is_initialized():
                on_terminate = signal.getsignal(signal.SIGTERM)
                if address := running_cluster():
                    stack.callback(ray.shutdown)
                    _join(address)
                else:
                    _start_embedded(stack)
                if callable(on_terminate) and threading.current_thread() is threading.main_thread():
                    signal.signal(signal.SIGTERM, on_terminate)  # Ray has put its own there
            stack.enter_context(explain_waiting(terminal))
            if inputs or outputs:
                prepare_nodes(inputs, outputs)
        yield


def has_cluster() -> bool:
    return ray.is_initialized() or bool(running_cluster())


def running_cluster() -> str | None:
    address = os.environ.get("RAY_ADDRESS")
    if address == "local":
        return None
    if not address or address == "auto":
        last_started = read_ray_address()  # outlives a cluster that was killed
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


def _answers(address: str) -> bool:
    with suppress(OSError, ValueError):
        url = urlsplit(f"//{address}")
        if url.port:
            socket.create_connection((url.hostname, url.port), timeout=5).close()
            return True
    return False


def _join(address: str) -> None:
    if address.startswith(("127.", "localhost:")):
        ray_constants.ENABLE_RAY_CLUSTER = False  # else Ray swaps in an outward address
    job = json.loads(os.environ.get(_JOB_CONFIG, "{}")).get("runtime_env") or {}
    variables = _worker_variables(uploaded="working_dir" in job)
    # Ray refuses a variable that the job has set too.
    variables = {k: v for k, v in variables.items() if k not in (job.get("env_vars") or {})}
    try:
        ray.init(address, runtime_env={"env_vars": variables})
    except AuthenticationError as error:
        raise GeosemiError(
            f"The Ray cluster at {address} refused the connection. Set RAY_AUTH_TOKEN to its token."
        ) from error


def _start_embedded(stack: ExitStack) -> None:
    home = stack.enter_context(tempfile.TemporaryDirectory(prefix="geosemi-home-"))
    # Inside a submitted job, Ray would look for the job's upload in this new cluster.
    stack.enter_context(environment(LOOPBACK_ONLY | {_JOB_CONFIG: "{}"}))
    stack.callback(_stop_embedded, set(psutil.Process().children()))
    # Workers get the real HOME back, for the user's credentials and caches.
    variables = _worker_variables(uploaded=False) | {"HOME": str(Path.home())}
    os.environ.setdefault("RAY_AUTH_TOKEN", secrets.token_hex(32))  # Ray caches the first it sees
    ray_constants.ENABLE_RAY_CLUSTER = False  # was read from the environment at import
    with environment({"HOME": make_private_home(Path(home))}), _sched_batch():
        ray.init("local", include_dashboard=False, runtime_env={"env_vars": variables})


def _stop_embedded(others: set[psutil.Process]) -> None:
    """Now and then a worker of Ray's deadlocks as it exits, and would keep its memory for ever."""
    workers = []
    for child in set(psutil.Process().children()) - others:
        with suppress(psutil.Error):
            workers += child.children() if child.name() == "raylet" else []
    ray.shutdown()
    for worker in workers:
        with suppress(psutil.Error):
            worker.kill()


@contextmanager
def _sched_batch() -> Iterator[None]:
    """Idle Ray wakes a thousand times a second, and each would stall all of a step's threads."""
    with ExitStack() as stack:
        if sys.platform == "linux" and os.sched_getscheduler(0) == os.SCHED_OTHER:
            with suppress(OSError):  # some sandboxes have one policy
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
                stack.callback(os.sched_setscheduler, 0, os.SCHED_OTHER, os.sched_param(0))
        yield


def _worker_variables(uploaded: bool) -> dict[str, str]:
    """Workers run the code that the driver runs, even if another copy is installed."""
    roots = [
        package.parent for package in PACKAGES if not package.parent.name.endswith("-packages")
    ]
    here = Path.cwd()
    # An uploaded folder is every worker's working directory, but its path differs by node.
    paths = [str(r.relative_to(here) if uploaded and r.is_relative_to(here) else r) for r in roots]
    variables = _NO_USAGE | {name: os.environ[name] for name in _FORWARDED if name in os.environ}
    if paths:
        variables["PYTHONPATH"] = os.pathsep.join([*paths, "${PYTHONPATH}"])
    return variables


@contextmanager
def environment(variables: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            os.environ.pop(name, None)
        os.environ.update(before)
