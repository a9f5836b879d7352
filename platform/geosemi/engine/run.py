"""A run whose stages are kept in its folder, and done by the chosen engine's workers."""

import logging
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import nn

from datasets_ingest.errors import GeosemiError
from geosemi.artifacts.run_dir import LOG, SAMPLES, RunDir
from geosemi.engine import in_process
from geosemi.engine.events import OnEvent
from geosemi.engine.failures import GpuMemoryError, WorkerError
from geosemi.engine.module_pass import Workers, only_device
from geosemi.engine.progress import show_progress
from geosemi.engine.worker import WorkerJob
from geosemi.methods.base import State, T
from geosemi.methods.data import Pass, Window
from geosemi.recipes.config import TrainConfig, check_batch
from geosemi.runtime.executor import Executor
from geosemi.runtime.resources import MapPlan, TrainPlan
from geosemi.training.checkpoints import Checkpoints
from geosemi.training.job import LoopJob
from geosemi.training.run import StagedRun
from geosemi.training.window_pass import WindowRunner, jobs_of

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class FolderRun(StagedRun):
    folder: RunDir
    config: TrainConfig
    executor: Executor
    plan: TrainPlan
    on_event: OnEvent | None = None  # of the main stage, in place of a progress bar

    @property
    def workers(self) -> Workers:
        return Workers(self.executor, self.config.compute)

    def checkpoints(self, stage: str) -> Checkpoints:
        return self.folder.checkpoints(stage)

    def map(
        self, label: str, windows: Pass, module: nn.Module, work: Callable[[Any, Window], T]
    ) -> list[T]:
        runner = partial(WindowRunner, windows, module, work, self.config.predict.precision)
        jobs, side_by_side = jobs_of(windows), not windows.of_patches
        found = self.workers.map(label, runner, WindowRunner.__call__, jobs, side_by_side)
        return [result for of_job in found for result in of_job]

    def on_device(self, label: str, work: Callable[[torch.device], T]) -> T:
        return self.workers.map(label, only_device, lambda device, _: work(device), [None])[0]

    def launch(self, job: LoopJob, stage: str) -> State:
        sharing = (n for n in range(self.plan.workers, 0, -1) if job.data.batch_size % n == 0)
        plan = self.plan._replace(workers=next(sharing))  # a stage may have a batch of its own
        if stage:
            logger.info(f"\nTraining the {stage} stage on {plan}.")
        own, log = None if stage else self.on_event, self.folder.path(LOG)
        watching = nullcontext(own) if own else show_progress(partial(self.on_history, stage))
        places = self.checkpoints(stage), self.folder.path(SAMPLES)
        work = WorkerJob(job, plan, self.config.compute, self.config.predict.precision, *places)
        try:
            with watching as on_event:
                self._run_workers(work, on_event)
        except WorkerError as error:
            raise GeosemiError(f"Training failed: {error} The details are in {log}") from error
        if state := self.final_state(stage, job.loop):
            return state
        raise GeosemiError(
            f"The workers' last checkpoint is not in {self.folder.uri}. On several nodes, --out "
            "must be an s3:// URI or a folder that all of them share."
        )

    def _run_workers(self, job: WorkerJob, on_event: OnEvent) -> None:
        try:
            if job.plan.in_process:
                in_process.fit(job, on_event, self.folder.path(LOG))
            elif job.plan.workers == 1 and job.work.method.is_staged and not self.on_event:
                self._train_in_the_pool(job, on_event)
            else:
                from geosemi.engine import ray_train

                self.executor.release()
                ray_train.fit(job, on_event)
        except GpuMemoryError as error:
            work = _with_more_passes(job.work, job.plan.workers, str(error))
        else:
            return
        # Outside the handler, whose traceback holds the GPU's tensors.
        self._run_workers(job._replace(work=work), on_event)

    def _train_in_the_pool(self, job: WorkerJob, on_event: OnEvent) -> None:
        """Use a worker of the passes, which keeps its imports and its cached features.

        Ray Train would need their CPUs, and start processes of its own for each stage.
        """
        with self.executor.channel(on_event) as emit:
            plan = MapPlan(1, job.plan.gpu, job.plan.threads, job.plan.worker_cpus)
            list(self.executor.map(partial(in_process.fit_on_a_worker, emit), [job], plan))


def _with_more_passes(job: LoopJob, workers: int, cause: str) -> LoopJob:
    """Double the gradient accumulation, or raise if the batch cannot be split further."""
    passes = 2 * getattr(job.config, "accumulate", job.data.batch_size)
    options = job.config.model_copy(update={"accumulate": passes})
    try:
        check_batch(options, job.data.batch_size, workers)
    except GeosemiError:
        raise WorkerError(
            f"a step does not fit the GPU, however the batch is split ({cause.split('. ')[0]})."
            " Use a smaller network or --window, or a GPU with more memory."
        ) from None
    logger.warning(f"The GPU ran out of memory, so training continues with --accumulate {passes}.")
    return replace(job, config=options)
