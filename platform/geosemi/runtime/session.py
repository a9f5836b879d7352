"""Joining the running Ray cluster, or starting an embedded one that stays on loopback."""

import faulthandler
import json
import os
import secrets
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import ray
from ray.exceptions import AuthenticationError

from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage.disk_cache import CACHE_DIR, CACHE_GB
from datasets_ingest.storage.retry import RETRY_SECONDS
from datasets_ingest.storage.schemes import SCHEMES
from geosemi.artifacts.paths import PACKAGES
from geosemi.process import environment
from geosemi.runtime import ray_compat
from geosemi.runtime.discovery import running_cluster
from geosemi.runtime.log_capture import redirect_output
from geosemi.runtime.loopback import LOOPBACK_ONLY, make_private_home
from geosemi.runtime.pending import explain_waiting

# Never credentials: Ray shows a job's environment in its dashboard and logs.
_FORWARDED = (
    *(name for scheme in SCHEMES.values() for name in scheme.variables),
    CACHE_GB,
    CACHE_DIR,
    "GEOSEMI_SCALES_TO",
    RETRY_SECONDS,
)
_JOB_CONFIG = "RAY_JOB_CONFIG_JSON_ENV_VAR"

_NO_USAGE = {"RAY_DATA_USAGE_DISABLED": "1"}  # else it starts an actor, and looks for Prometheus

# Ray starts workers at nice 15, where any busy process on the machine starves them.
_WORKER_DEFAULTS = {"RAY_worker_niceness": "0"}


@contextmanager
def ray_session(log: str | None = None) -> Iterator[None]:
    """Connect to Ray, and send what it prints to `log`. A caller's own connection is kept."""
    with ExitStack() as stack:
        stack.enter_context(_process_hooks_restored())
        stack.enter_context(redirect_output(log))
        stack.enter_context(environment(_NO_USAGE))
        if not ray.is_initialized():
            with _sigterm_restored():
                if address := running_cluster():
                    _join(address, stack)
                else:
                    _start_embedded(stack)
        stack.enter_context(explain_waiting())
        yield


@contextmanager
def _sigterm_restored() -> Iterator[None]:
    """Undo the SIGTERM handler that ray.init installs, which would skip our clean-up."""
    handler = signal.getsignal(signal.SIGTERM)
    yield
    if handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, handler)


@contextmanager
def _process_hooks_restored() -> Iterator[None]:
    """Undo ray.init's exception hook and fault handler, which would write to the log for ever."""
    hook, dumps_faults = sys.excepthook, faulthandler.is_enabled()
    try:
        yield
    finally:
        sys.excepthook = hook
        faulthandler.disable()
        if dumps_faults and sys.__stderr__:
            faulthandler.enable(sys.__stderr__)


def _join(address: str, stack: ExitStack) -> None:
    if address.startswith(("127.", "localhost:")):
        ray_compat.stay_on_loopback(stack)
    stack.callback(ray.shutdown)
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
    token = {"RAY_AUTH_TOKEN": os.environ.get("RAY_AUTH_TOKEN") or secrets.token_hex(32)}
    stack.enter_context(environment(LOOPBACK_ONLY | token | {_JOB_CONFIG: "{}"}))
    ray_compat.stay_on_loopback(stack)
    ray_compat.forget_auth_token()
    stack.callback(ray_compat.forget_auth_token)
    stack.callback(_stop_embedded, set(psutil.Process().children()))
    # Workers get the real HOME back, for the user's credentials and caches.
    variables = _worker_variables(uploaded=False) | {"HOME": str(Path.home())}
    # Not environment(): it would also undo what ray.init sets for the rest of the session.
    real_home, os.environ["HOME"] = variables["HOME"], make_private_home(Path(home))
    with _sched_batch():
        ray.init("local", include_dashboard=False, runtime_env={"env_vars": variables})
    os.environ["HOME"] = real_home


def _stop_embedded(others: set[psutil.Process]) -> None:
    """Shut Ray down and kill its workers, one of which now and then deadlocks as it exits."""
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
    """Start child processes under SCHED_BATCH, so that idle Ray does not preempt a step."""
    with ExitStack() as stack:
        if sys.platform == "linux" and os.sched_getscheduler(0) == os.SCHED_OTHER:
            with suppress(OSError):  # some sandboxes have one policy
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
                stack.callback(os.sched_setscheduler, 0, os.SCHED_OTHER, os.sched_param(0))
        yield


def _worker_variables(uploaded: bool) -> dict[str, str]:
    """Return the workers' environment.

    Workers run the code that the driver runs, even if another copy is installed.
    """
    roots = [
        package.parent for package in PACKAGES if not package.parent.name.endswith("-packages")
    ]
    here = Path.cwd()
    # An uploaded folder is every worker's working directory, but its path differs by node.
    paths = [str(r.relative_to(here) if uploaded and r.is_relative_to(here) else r) for r in roots]
    forwarded = {n: os.environ[n] for n in (*_FORWARDED, *_WORKER_DEFAULTS) if n in os.environ}
    variables = _NO_USAGE | _WORKER_DEFAULTS | forwarded
    if paths:
        variables["PYTHONPATH"] = os.pathsep.join([*paths, "${PYTHONPATH}"])
    return variables
