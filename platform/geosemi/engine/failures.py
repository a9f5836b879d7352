"""The errors of training workers, and their causes in one line."""

import re
from collections.abc import Iterator, Sequence

from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage.retry import OutageError
from geosemi.runtime.gpus import gpu_advice

DIED = "a worker process died, since its node was lost or ran out of memory."
_WRAPPED = ("cause", "controller_failure", "health_check_failure", "__cause__")
_OF_A_PEER = re.compile(r"(closed|reset) by peer|remote process exited|communicator was aborted")


class WorkerError(GeosemiError):
    """Training failed, and may not be restarted again."""


class GpuMemoryError(WorkerError):
    """A step does not fit the GPU's memory."""


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        inner = (getattr(error, name, None) for name in _WRAPPED)
        error = next((link for link in inner if isinstance(link, BaseException)), None)


def cause_of(error: BaseException) -> str:
    """Describe an error's root cause in one line. Ray wraps the errors of workers in its own."""
    for link in _chain(error):
        if type(link) in (GeosemiError, OutageError):
            return str(link)
        if type(link).__name__ in ("ActorDiedError", "ActorUnavailableError"):
            return DIED
    cause = f"{type(link).__name__}: {str(link).strip().partition(chr(10))[0]}"
    is_gpus = re.search("no GPUs found|NVIDIA driver|no kernel image|not compiled with CUDA", cause)
    return f"the GPU cannot be used ({cause}). {gpu_advice()}" if is_gpus else cause


def first_cause(causes: Sequence[str]) -> str | None:
    """Choose among the workers' causes. When one fails, the others lose their connection to it."""
    own = (cause for cause in causes if not _OF_A_PEER.search(cause))
    return next(own, DIED if causes else None)
