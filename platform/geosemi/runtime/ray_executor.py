"""The executor on Ray: a pool of actors runs the jobs.

It is not Ray Data's pool, which asks the autoscaler for one worker more than it can use, and
repeats for ever a job that kills its worker.
"""

import pickle
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import ray
from ray.exceptions import RayActorError, RayError, RayTaskError
from ray.util.queue import Queue
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from datasets_ingest.errors import GeosemiError
from geosemi.process import take_over_process
from geosemi.runtime.executor import Executor, Job, T, run_job
from geosemi.runtime.nodes import cluster_capacity
from geosemi.runtime.resources import Capacity, MapPlan

_TRIES = 3  # of a job whose worker dies


class MapWorker:
    def start(self, work: Callable[[Any], Any], plan: MapPlan) -> None:
        take_over_process()
        self._work, self._plan = work, plan

    def run(self, job: bytes) -> bytes:
        # Pickled, since Ray would make their arrays read-only.
        return pickle.dumps(run_job(self._work, pickle.loads(job), self._plan))


def last_line(error: BaseException) -> str:
    """Describe a worker's error without Ray's traceback."""
    return "".join(str(getattr(error, "cause", None) or error).strip().splitlines()[-1:])


def _worker_failure(job: object, cause: str) -> GeosemiError:
    where = f" on {uri}" if (uri := getattr(job, "uri", None)) else ""
    return GeosemiError(
        f"A Ray worker failed{where} ({cause}). Check the memory, or try --engine local."
    )


class RayExecutor(Executor):
    """Ray must be connected. A worker takes seconds to start, so it stays for the next pass."""

    def __init__(self) -> None:
        self._idle: list[Any] = []
        self._their_share: object = None

    def release(self) -> None:
        while self._idle and ray.is_initialized():
            ray.kill(self._idle.pop())

    @property
    def capacity(self) -> Capacity:
        return cluster_capacity()

    def attempt(
        self, work: Callable[[Job], T], jobs: Sequence[Job], plan: MapPlan
    ) -> Iterator[tuple[int, T | GeosemiError]]:
        if not jobs:
            return
        if self._their_share != (share := (plan.worker_cpus, plan.gpu)):
            self.release()
        self._their_share = share
        shared, size = ray.put(work), min(len(jobs), plan.workers)  # it may hold a model
        # A strategy of its own also keeps it out of a sweep trial's placement group.
        kind: Any = ray.remote(
            num_cpus=plan.worker_cpus, num_gpus=int(plan.gpu), scheduling_strategy="SPREAD"
        )(MapWorker)
        waiting, deaths = deque(range(len(jobs))), Counter[int | None]()
        calls: dict[Any, tuple[Any, int | None]] = {}  # the worker, and its job once it has started
        try:
            while waiting or any(number is not None for _, number in calls.values()):
                busy = sum(number is not None for _, number in calls.values())
                for _ in range(min(size, busy + len(waiting)) - len(calls)):
                    worker = self._idle.pop() if self._idle else kind.remote()
                    calls[worker.start.remote(shared, plan)] = worker, None
                (call,), _ = ray.wait(list(calls))
                worker, number = calls.pop(call)
                try:
                    result = pickle.loads(answer) if (answer := ray.get(call)) else None
                except RayTaskError as error:
                    result = _worker_failure(number is not None and jobs[number], last_line(error))
                    if number is None:
                        raise result from error
                except RayError as error:  # its process or its node is gone
                    ray.kill(worker)
                    deaths[number] += 1
                    if number is None and deaths[None] >= _TRIES * size:
                        raise _worker_failure(None, last_line(error)) from error
                    if number is not None and deaths[number] < _TRIES:
                        waiting.appendleft(number)
                    elif number is not None:
                        yield number, _worker_failure(jobs[number], f"it died {_TRIES} times")
                    continue
                if waiting:
                    following = waiting.popleft()
                    calls[worker.run.remote(pickle.dumps(jobs[following]))] = worker, following
                else:
                    self._idle.append(worker)
                if number is not None:
                    yield number, result  # type: ignore[misc]
        finally:
            for worker, _ in calls.values() if ray.is_initialized() else ():
                ray.kill(worker)

    @contextmanager
    def channel(self, receive: Callable[[T], None]) -> Iterator[Callable[[T], None]]:
        def forward() -> None:
            with suppress(RayActorError):  # the queue is gone, since a job failed
                for message in iter(messages.get, None):
                    receive(message)

        with driver_queue() as messages:
            thread = threading.Thread(target=forward, daemon=True)
            thread.start()
            yield messages.put
            messages.put(None)
            thread.join()


@contextmanager
def driver_queue() -> Iterator[Queue]:
    """Open a queue on the driver's node, where it outlives any worker.

    Its process imports the module of whatever is put in it, so keep torch out of those modules.
    """
    here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
    messages = Queue(actor_options={"num_cpus": 0, "scheduling_strategy": here})
    try:
        yield messages
    finally:
        messages.shutdown(force=True)
