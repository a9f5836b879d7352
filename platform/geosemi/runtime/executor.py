"""The executor, which runs a command's jobs in this process or on Ray, and its choice."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeVar

from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage.disk_cache import cache_bytes
from datasets_ingest.storage.retry import RETRY_SECONDS, retry_seconds, with_retries
from geosemi import console
from geosemi.process import environment
from geosemi.runtime.discovery import has_cluster
from geosemi.runtime.gpus import check_gpu
from geosemi.runtime.resources import Capacity, MapPlan
from geosemi.settings import DeviceConfig, EngineConfig

Job = TypeVar("Job")
T = TypeVar("T")
Engine = Literal["local", "ray"]
OnError = Callable[[Any, GeosemiError], None]  # takes the job that failed

_RAY_START_SECONDS = 20
_S3_RETRY_SECONDS = 300


class Workload(NamedTuple):
    """What a command is about to do, as far as the engine depends on it."""

    inputs: Sequence[str] = ()  # that every worker must be able to read
    outputs: Sequence[str] = ()  # and to write
    scenes: int = 0  # to map, if that is the command's main work
    ingest_jobs: int = 0
    ingest_seconds: float = 0  # on one core
    needs_scheduler: bool = False  # a sweep, or a request to the autoscaler


def choose_engine(config: EngineConfig, workload: Workload) -> Engine:
    """Resolve `--engine auto`: Ray if a cluster is running or the work would gain from it."""
    if config.engine != "auto":
        return config.engine
    if workload.needs_scheduler or has_cluster():
        return "ray"
    has_devices = isinstance(config, DeviceConfig)
    machine = Capacity.of_this_machine(count_gpus=has_devices)
    if isinstance(config, DeviceConfig) and machine.useful_workers(config, workload.scenes) > 1:
        return "ray"
    ingesters = max(1, min(machine.cpus, workload.ingest_jobs))
    seconds_saved = workload.ingest_seconds * (1 - 1 / ingesters)
    return "ray" if seconds_saved > _RAY_START_SECONDS else "local"


def raise_error(job: object, error: GeosemiError) -> None:
    raise error


class Executor(ABC):
    @property
    @abstractmethod
    def capacity(self) -> Capacity: ...

    @abstractmethod
    def attempt(
        self, work: Callable[[Job], T], jobs: Sequence[Job], plan: MapPlan
    ) -> Iterator[tuple[int, T | GeosemiError]]:
        """Yield each job's number with its result or error, as it finishes.

        Each worker is sent `work` once.
        """

    def map(self, work: Callable[[Job], T], jobs: Sequence[Job], plan: MapPlan) -> Iterator[T]:
        """Yield `work(job)` for each job as it finishes, and raise the first error."""
        for _, result in self.attempt(work, jobs, plan):
            if isinstance(result, GeosemiError):
                raise result
            yield result

    def release(self) -> None:  # noqa: B027
        """End any idle workers, whose CPUs and GPUs something else is about to ask for."""

    @abstractmethod
    def channel(self, receive: Callable[[T], None]) -> AbstractContextManager[Callable[[T], None]]:
        """Open a function that jobs can call to have `receive` called in this process."""

    def gather(
        self,
        label: str,
        work: Callable[[Job], T],
        jobs: Sequence[Job],
        plan: MapPlan,
        on_error: OnError = raise_error,
    ) -> list[T]:
        """Run the jobs with a progress bar, and return their results in order.

        A job that fails has none, if `on_error` returns.
        """
        results: dict[int, T] = {}
        with console.progress(label, "{done} %") as advance:
            for done, (number, result) in enumerate(self.attempt(work, jobs, plan), 1):
                if isinstance(result, GeosemiError):
                    on_error(jobs[number], result)
                else:
                    results[number] = result
                advance(100 * done // len(jobs), 100)
        return [results[number] for number in sorted(results)]


def run_job(work: Callable[[Job], T], job: Job, plan: MapPlan) -> T | GeosemiError:
    try:
        if plan.gpu:
            check_gpu(0)
        return with_retries(work)(job)
    except GeosemiError as error:
        return error


@dataclass(frozen=True)
class LocalExecutor(Executor):
    """Runs jobs one after another, in this process."""

    count_gpus: bool = True

    @property
    def capacity(self) -> Capacity:
        return replace(Capacity.of_this_machine(self.count_gpus), in_process=True)

    def attempt(
        self, work: Callable[[Job], T], jobs: Sequence[Job], plan: MapPlan
    ) -> Iterator[tuple[int, T | GeosemiError]]:
        return enumerate(run_job(work, job, plan) for job in jobs)

    def channel(self, receive: Callable[[T], None]) -> AbstractContextManager[Callable[[T], None]]:
        return nullcontext(receive)


def waiting_out_outages() -> AbstractContextManager[None]:
    """Retry during an outage of storage. In a command's checks, a wrong address fails at once."""
    return environment({RETRY_SECONDS: str(retry_seconds(default=_S3_RETRY_SECONDS))})


@contextmanager
def open_executor(
    config: EngineConfig, workload: Workload, log: str | None = None
) -> Iterator[Executor]:
    """Choose the engine and start it. What Ray prints goes to `log`."""
    cache_bytes()  # which refuses a wrong value before any worker meets it
    with waiting_out_outages():
        if choose_engine(config, workload) == "local":
            yield LocalExecutor(count_gpus=isinstance(config, DeviceConfig))
            return
        from geosemi.runtime.nodes import prepare_nodes
        from geosemi.runtime.ray_executor import RayExecutor
        from geosemi.runtime.session import ray_session

        with ray_session(log):
            if workload.inputs or workload.outputs:
                prepare_nodes(workload.inputs, workload.outputs)
            executor = RayExecutor()
            try:
                yield executor
            finally:
                executor.release()
