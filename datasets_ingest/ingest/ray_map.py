"""One function over many whole tiles, spread over the cluster by Ray Data."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage.retry import with_retries

Job = TypeVar("Job")
Result = TypeVar("Result")


def map_on_cluster(
    work: Callable[[Job], Result],
    jobs: Sequence[Job],
    *,
    workers: int | None = None,
    cpus: float = 1,
    gpus: float = 0,
) -> Iterator[Result]:
    """Results in the order that they finish. The first GeosemiError is raised as itself."""
    import ray.data  # slow to import, and the quick checks before an ingest do without it

    shared = ray.put(work)  # it may hold a model: send it once, not with every job

    class Predictor:
        def __init__(self) -> None:
            self.work = with_retries(ray.get(shared))

        def __call__(self, row: dict[str, Any]) -> dict[str, bytes]:
            try:
                return {"result": pickle.dumps(self.work(pickle.loads(row["job"])))}
            except GeosemiError as error:
                return {"result": pickle.dumps(error)}

    size = min(len(jobs), workers or max(1, int(ray.cluster_resources().get("CPU", 0))))
    pool = ray.data.ActorPoolStrategy(size=size, max_tasks_in_flight_per_actor=2)
    rows = [{"job": pickle.dumps(job)} for job in jobs]
    results = ray.data.from_items(rows, override_num_blocks=min(len(rows), 4096)).map(
        Predictor, compute=pool, num_cpus=cpus, num_gpus=gpus
    )
    results.context.enable_progress_bars = False
    for row in results.iter_rows():
        result = pickle.loads(row["result"])
        if isinstance(result, GeosemiError):
            raise result
        yield result
