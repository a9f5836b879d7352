"""Trains the stages of a run on the chosen engine. Each has its own checkpoints."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from datasets_ingest.errors import GeosemiError
from geosemi.artifacts.run_dir import LOG, SAMPLES, RunDir
from geosemi.engine import in_process
from geosemi.engine.events import OnEvent, Started
from geosemi.engine.failures import GpuMemoryError, WorkerError
from geosemi.engine.initialisation import PretrainedSource
from geosemi.engine.progress import show_progress
from geosemi.engine.task import Task
from geosemi.engine.worker import WorkerJob
from geosemi.runtime.executor import Executor
from geosemi.runtime.resources import TrainPlan
from geosemi.training.checkpoints import State
from geosemi.training.loop import History

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Trainer:
    """Trains a run's main stage, whose name is empty, and any others that its method adds."""

    run: RunDir
    executor: Executor
    plan: TrainPlan
    pretrained: PretrainedSource
    on_history: Callable[[str, History], None] = lambda stage, history: None

    def fit(self, task: Task, stage: str = "") -> State:
        """Train a stage unless it has finished, and return its last checkpoint."""
        if state := self._final_state(task, stage):
            logger.info(f"{f'The {stage} stage' if stage else 'Training'} has finished already.")
        else:
            prepared = task.run_earlier_stages(self, stage)
            if task.config.has_loop:
                self._train(prepared, stage)
            state = self.final_state(task, stage)
        self.on_history(stage, state["history"])
        return state

    def _train(self, task: Task, stage: str) -> None:
        if stage:
            logger.info(f"\nTraining the {stage} stage on {self._plan_for(task)}.")
        try:
            with show_progress(partial(self.on_history, stage)) as on_event:
                self.launch(task, on_event, stage)
        except WorkerError as error:
            message = f"Training failed: {error} The details are in {self.run.path(LOG)}"
            raise GeosemiError(message) from error

    def launch(self, task: Task, on_event: OnEvent, stage: str = "") -> None:
        """Run the workers from the stage's latest checkpoint to its last step."""
        if not task.config.has_loop:
            history = [(step, row) for step, row in self.final_state(task, stage)["history"]]
            on_event(Started(1, 1, history, "float32"))
            return None
        while True:
            try:
                return self._launch_once(task, on_event, stage)
            except GpuMemoryError as error:
                task = self._with_more_passes(task, str(error))

    def _with_more_passes(self, task: Task, cause: str) -> Task:
        """Double the gradient accumulation, or raise if the batch cannot be split further."""
        config, workers = task.config, self._plan_for(task).workers
        passes = 2 * getattr(config.method_config, "accumulate", config.feed.batch_size)
        config = replace(
            config,
            method_config=config.method_config.model_copy(update={"accumulate": passes}),
            compute=config.compute.model_copy(update={"workers": workers}),
        )
        try:
            config.check()
        except GeosemiError:
            raise WorkerError(
                f"a step does not fit the GPU, however the batch is split ({cause.split('. ')[0]})."
                " Use a smaller network or --window, or a GPU with more memory."
            ) from None
        logger.warning(
            f"The GPU ran out of memory, so training continues with --accumulate {passes}."
        )
        return replace(task, config=replace(config, compute=task.config.compute))

    def _launch_once(self, task: Task, on_event: OnEvent, stage: str) -> None:
        checkpoints, samples = self.run.stage_checkpoints(stage), self.run.path(SAMPLES)
        job = WorkerJob(task, self._plan_for(task), checkpoints, samples)
        if self.plan.in_process:
            in_process.fit(job, on_event, self.run.path(LOG))
        else:
            from geosemi.engine import ray_train

            ray_train.fit(job, on_event)

    def final_state(self, task: Task, stage: str = "") -> State:
        """Load the last checkpoint of a stage that has finished."""
        if state := self._final_state(task, stage):
            return state
        raise GeosemiError(
            f"The workers' last checkpoint is not in {self.run.uri}. On several nodes, --out must "
            "be an s3:// URI or a folder that all of them share."
        )

    def _final_state(self, task: Task, stage: str) -> State | None:
        checkpoints, loop = self.run.stage_checkpoints(stage), task.config.loop
        if not loop.patience and loop.steps not in checkpoints.steps():
            return None  # no need to load one
        state = checkpoints.load_latest()
        return state if state and loop.is_finished(state["step"], state["best"]) else None

    def _plan_for(self, task: Task) -> TrainPlan:
        """Keep as many of the run's workers as can share this stage's batch evenly."""
        sharing = range(self.plan.workers, 0, -1)
        workers = next(n for n in sharing if task.config.feed.batch_size % n == 0)
        return self.plan._replace(workers=workers)
