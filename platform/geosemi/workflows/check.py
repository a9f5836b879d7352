"""`geosemi check`: a short trial of the paper's MiniFrance run, with a projection of its length."""

import logging
import statistics
import time
from collections.abc import Mapping
from typing import Any

from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage import uris
from datasets_ingest.stores.scenes import Store
from geosemi.artifacts import paths
from geosemi.artifacts.run_dir import LOG, RunDir, locked
from geosemi.engine.data import ensure_store, workload_of
from geosemi.engine.initialisation import Sources
from geosemi.engine.preflight import check_tracking_server
from geosemi.recipes.berundanet import MINIFRANCE
from geosemi.runtime.executor import open_executor
from geosemi.runtime.resources import Capacity
from geosemi.runtime.scope import command_scope
from geosemi.settings import ComputeConfig, DataConfig, parse_settings
from geosemi.tasks.segmentation.task import SegmentationTask
from geosemi.tasks.segmentation.trial_run import (
    map_one_tile,
    quick_store,
    train_through_a_failure,
)

logger = logging.getLogger(__name__)

REPORT = "check.json"
_ON_GPUS = {"steps": 120, "log_every": 10, "checkpoint_every": 30}
_ON_CPUS = {"steps": 10, "log_every": 1, "checkpoint_every": 4, "window": 32}


@command_scope()
def check(out: uris.Location | None = None, **settings: Any) -> dict[str, Any]:
    """Train, kill a worker, resume and map a tile. Returns what was measured."""
    from geosemi.runtime.collectives import all_reduce_bandwidth

    source, compute = parse_settings(settings, DataConfig, ComputeConfig)
    if compute.engine == "local":
        raise GeosemiError("check kills one of Ray's workers. Leave --engine local out.")
    compute = compute.model_copy(update={"engine": "ray"})
    run = RunDir(uris.resolve(out) if out else paths.new_run("check"))
    if run.record:
        raise GeosemiError(f"{run.uri} holds a training run. Choose another --out.")
    check_tracking_server()
    planned, is_generated = quick_store(source, run.uri)
    full = MINIFRANCE.configure({"data": "."}, "paper")

    with (
        locked(run.uri),
        open_executor(compute, workload_of([planned], run.uri), run.path(LOG)) as executor,
    ):
        workers = compute.workers or _all_workers(executor.capacity, compute, full.feed.batch_size)
        compute = compute.model_copy(update={"workers": workers})
        plan = executor.capacity.plan_training(compute, full.feed.batch_size)
        store = ensure_store(planned, executor)
        assert isinstance(store, Store)
        size: dict[str, float] = (
            {**_ON_GPUS} if plan.gpu else _ON_CPUS | {"batch_size": 2 * workers}
        )
        size = size | {"val_every": size["steps"], "val_megapixels": 0.001}
        given = (
            compute.model_dump(exclude_none=True)
            | size
            | {"data": store.uri, "auxiliary": "kmeans"}
        )
        config = MINIFRANCE.configure(given, "paper")
        task = SegmentationTask.of(config, store, Sources())
        training = task.run_in(run, executor, plan)

        logger.info(f"\nTraining the paper's network on {plan}.")
        try:
            fit, restart = train_through_a_failure(task, training)
        finally:
            for entry in uris.list_files(run.path("checkpoints")).values():
                uris.remove(entry.uri)
        bandwidth = all_reduce_bandwidth(plan) if workers > 1 else None
        started = time.monotonic()
        megapixels = map_one_tile(task, fit, training.workers, run.uri, is_whole=plan.gpu)
        map_seconds = time.monotonic() - started

    def median(key: str) -> float | None:
        values = [row[key] for _, row in fit.curves[""] if key in row]
        return statistics.median(values) if values else None

    rate = (
        float(median("speed/samples_per_second") or 0)
        * (config.feed.window / full.feed.window) ** 2
    )
    report = {
        "workers": workers,
        "device": "gpu" if plan.gpu else "cpu",
        "generated_data": is_generated,
        "gpu_memory_gb": fit.curves[""][-1][1].get("speed/gpu_peak_gb"),
        "all_reduce_gbit_per_second": bandwidth,
        "data_wait_share": median("speed/data_wait_share"),
        "windows_per_second": rate,
        "projected_hours": 2 * full.feed.batch_size * full.loop.steps / rate / 3600,
        "resumed_from_step": restart.step,
        "restart_seconds": restart.seconds,
        "mapped_megapixels": megapixels,
        "map_seconds": map_seconds,
    }
    uris.write_json(run.path(REPORT), report)
    logger.info(f"\n{describe(report)}\nReport  {run.path(REPORT)}")
    return report


def _all_workers(capacity: Capacity, compute: ComputeConfig, batch_size: int) -> int:
    """Count the GPUs that can share the batch, or else take two CPUs or one on each node."""
    nodes = sum(group.nodes for group in capacity.most if group.cpus)
    most = capacity.gpus if capacity.uses_gpu(compute) else min(max(2, nodes), capacity.cpus)
    return max(n for n in range(1, max(1, most) + 1) if batch_size % n == 0)


def describe(report: Mapping[str, Any]) -> str:
    memory, bandwidth = report["gpu_memory_gb"], report["all_reduce_gbit_per_second"]
    rows = {
        "GPU memory": f"{memory:.1f} GB at the peak" if memory else "no GPU",
        "All-reduce": f"{bandwidth:.3g} Gbit/s" if bandwidth else "one worker, so none",
        "Waiting for data": f"{report['data_wait_share']:.0%} of the time",
        "A killed worker": f"resumed from step {report['resumed_from_step']} after "
        f"{report['restart_seconds']:.0f} s",
        "Mapping": f"{report['mapped_megapixels']:.3g} megapixels in "
        f"{report['map_seconds']:.0f} s, with a worker's start",
        "Training": f"{report['windows_per_second']:.3g} windows of 512 px a second",
        "The full run": f"{report['projected_hours']:,.1f} hours, without validation and restarts",
    }
    notes = {
        "On CPUs the windows and the batch are smaller, and the rate is scaled by their pixels.": (
            report["device"] == "cpu"
        ),
        "The tiles are generated and small, so real data may keep the workers waiting longer.": (
            report["generated_data"]
        ),
        "The workers wait for data. Raise --readers or GEOSEMI_CACHE_GB.": (
            report["data_wait_share"] > 0.05
        ),
    }
    lines = [f"{name:<18}{text}" for name, text in rows.items()]
    return "\n".join([*lines, "", *(note for note, holds in notes.items() if holds)])
