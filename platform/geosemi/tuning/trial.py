"""Runs one trial of a sweep, on either engine."""

import traceback
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from datasets_ingest.errors import GeosemiError, keeping_warnings
from datasets_ingest.storage import uris
from geosemi.artifacts.run_dir import LOG, RunDir
from geosemi.artifacts.sweep_dir import MODEL_SCORE
from geosemi.engine.data import AnyStore
from geosemi.engine.events import CancelledError, Event, Failed, Finished, OnEvent, Stepped
from geosemi.engine.failures import WorkerError, cause_of
from geosemi.engine.initialisation import PretrainedSource, pretrained_key
from geosemi.engine.task import Task
from geosemi.engine.trainer import Trainer
from geosemi.recipes.recipe import Recipe
from geosemi.runtime.executor import Executor
from geosemi.runtime.log_capture import append_to_log
from geosemi.runtime.resources import TrainPlan
from geosemi.tasks.dispatch import export_and_evaluate, make_task
from geosemi.training.loop import DivergedError


class TrialSpec(NamedTuple):
    number: int
    folder: str
    settings: dict[str, Any]


@dataclass(frozen=True)
class SweepContext:
    """What the sweep's driver has prepared for all trials."""

    recipe: Recipe  # not its name, since it knows the methods that the user has registered
    stores: Sequence[AnyStore]
    pretrained: Mapping[tuple[Any, ...], PretrainedSource]  # by `pretrained_key`
    executor: Executor
    plan: TrainPlan
    evaluates_all: bool  # on the test split, as a grid does
    warnings: tuple[str, ...] = ()  # of the sweep, which every trial's results keep

    def make_task(self, settings: Mapping[str, Any]) -> Task:
        config = self.recipe.restore(settings)
        return make_task(config, self.stores, self.pretrained[pretrained_key(config)])

    def trainer(self, task: Task, run: RunDir) -> Trainer:
        return Trainer(run, self.executor, self.plan, self.pretrained[pretrained_key(task.config)])

    def export(self, task: Task, run: RunDir, out: str) -> None:
        trainer = self.trainer(task, run)
        with keeping_warnings(self.warnings):
            export_and_evaluate(task, trainer.final_state(task), trainer, out)


def run_trial(context: SweepContext, spec: TrialSpec, on_event: OnEvent) -> None:
    """Train a trial. The last event is Finished or Failed, unless `on_event` cancels it."""
    outcome: Event = Finished()
    try:
        run, plan = RunDir(spec.folder), context.plan
        # So that evaluation, too, keeps to the trial's share of the cluster.
        task = context.make_task(spec.settings | {"workers": plan.workers, "threads": plan.threads})
        trainer = context.trainer(task, run)
        trainer.launch(task.run_earlier_stages(trainer), on_event)
        if (score := task.score_fitted(trainer)) is not None:
            on_event(Stepped(trainer.final_state(task)["step"], {MODEL_SCORE: score}))
        if context.evaluates_all and not run.metrics():
            context.export(task, run, run.uri)
    except CancelledError:
        return
    except DivergedError as error:
        outcome = Failed(error.cause)
    except Exception as error:
        outcome = Failed(str(error) if isinstance(error, WorkerError) else cause_of(error))
        with suppress(GeosemiError):  # storage may be what failed
            append_to_log(uris.join(spec.folder, LOG), traceback.format_exc().encode())
    with suppress(CancelledError):
        on_event(outcome)
