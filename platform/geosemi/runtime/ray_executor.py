"""The executor on Ray: an actor pool of Ray Data runs the jobs."""

import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import ray
from ray.exceptions import RayActorError, RayError
from ray.util.queue import Queue
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage.retry import with_retries
from geosemi.process import take_over_process
from geosemi.runtime.executor import Executor, Job, T
from geosemi.runtime.nodes import cluster_capacity
from geosemi.runtime.resources import Capacity, MapPlan

_MAX_BLOCKS = 4096


class _MapActor:
    def __init__(self, shared: list[Any]) -> None:
        take_over_process()
        self._work = with_retries(ray.get(shared[0]))

    def __call__(self, row: dict[str, Any]) -> dict[str, Any]:
        try:
            result = self._work(pickle.loads(row["job"]))
        except GeosemiError as error:  # Ray would wrap it in a traceback
            result = error
        return {"number": row["number"], "result": pickle.dumps(result)}


class RayExecutor(Executor):
    """Ray must be connected."""

    @property
    def capacity(self) -> Capacity:
        return cluster_capacity()

    def map(self, work: Callable[[Job], T], jobs: Sequence[Job], plan: MapPlan) -> Iterator[T]:
        if not jobs:
            return
        import ray.data

        size = min(len(jobs), plan.workers)
        rows = [{"number": number, "job": pickle.dumps(job)} for number, job in enumerate(jobs)]
        results = ray.data.from_items(rows, override_num_blocks=min(len(rows), _MAX_BLOCKS)).map(
            _MapActor,
            fn_constructor_args=([ray.put(work)],),  # it may hold a model, so send it once
            compute=ray.data.ActorPoolStrategy(size=size, max_tasks_in_flight_per_actor=2),
            num_cpus=plan.worker_cpus,
            num_gpus=int(plan.gpu),
        )
        results.context.enable_progress_bars = False
        unfinished = dict(enumerate(jobs))
        try:
            for row in results.iter_rows():
                result = pickle.loads(row["result"])
                if isinstance(result, GeosemiError):
                    raise result
                unfinished.pop(row["number"], None)
                yield result
        except RayError as error:
            files = [uri for job in unfinished.values() if (uri := getattr(job, "uri", None))]
            where = f" while {' or '.join(files[:size])} was read" if files else ""
            cause = "".join(str(getattr(error, "cause", error)).strip().splitlines()[-1:])
            raise GeosemiError(
                f"A Ray worker failed{where} ({cause}). Check the memory, or try --engine local."
            ) from error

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
