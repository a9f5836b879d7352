"""Runs one trial of a sweep, on either engine."""

import traceback
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from datasets_ingest.errors import GeosemiError, keeping_warnings
from datasets_ingest.storage import uris
from geosemi.artifacts.run_dir import LOG, RunDir
from geosemi.artifacts.sweep_dir import MODEL_SCORE, SCORE_NAMES
from geosemi.engine.data import AnyStore
from geosemi.engine.events import CancelledError, Event, Failed, Finished, OnEvent
from geosemi.engine.failures import WorkerError, cause_of
from geosemi.engine.initialisation import Sources
from geosemi.methods.base import History, State
from geosemi.methods.encoders import FEATURES
from geosemi.recipes.config import TrainConfig
from geosemi.recipes.recipe import Recipe
from geosemi.runtime.executor import Executor
from geosemi.runtime.log_capture import append_to_log
from geosemi.runtime.resources import TrainPlan
from geosemi.tasks.binding import make_task
from geosemi.tasks.fitting import Task, fit_model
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
    sources: Sources
    executor: Executor
    plan: TrainPlan
    evaluates_all: bool  # on the test split, as a grid does
    ranks_models: bool
    warnings: tuple[str, ...] = ()  # of the sweep, which every trial's results keep
    known: Mapping[str, State] = field(default_factory=dict)  # stages that the trials share

    def with_features(self, configs: Sequence[TrainConfig], folder: RunDir) -> Self:
        """Encode the unlabelled imagery for all trials at once, on the whole cluster."""
        for config in configs:
            if FEATURES in (options := config.method_config).encoders():
                task = make_task(config, self.stores, self.sources)
                codes = options.feature_codes(task.data, task.pretrained)
                run = task.run_in(folder, self.executor, self.plan)
                return replace(self, known={codes.stage: codes.compute(run)})
        return self

    def make_task(self, settings: Mapping[str, Any]) -> Task:
        return make_task(self.recipe.restore(settings), self.stores, self.sources)

    def export(self, task: Task, folder: RunDir, out: str) -> None:
        with keeping_warnings(self.warnings):
            task.train(task.run_in(folder, self.executor, self.plan), out)


def run_trial(context: SweepContext, spec: TrialSpec, on_event: OnEvent) -> None:
    """Train a trial. The last event is Finished or Failed, unless `on_event` cancels it."""
    outcome: Event
    try:
        outcome = Finished(_fit(context, spec, on_event))
    except CancelledError:
        return
    except DivergedError as error:
        outcome = Failed(error.cause)
    except Exception as error:
        of_worker = isinstance(error.__cause__, WorkerError)
        outcome = Failed(str(error.__cause__) if of_worker else cause_of(error))
        with suppress(GeosemiError):  # storage may be what failed
            append_to_log(uris.join(spec.folder, LOG), traceback.format_exc().encode())
    finally:
        context.executor.release()
    with suppress(CancelledError):
        on_event(outcome)


def _fit(context: SweepContext, spec: TrialSpec, on_event: OnEvent) -> History:
    """Return the trial's history, which ends with the score of the model that would be saved."""
    folder, plan, histories = RunDir(spec.folder), context.plan, dict[str, History]()
    # So that evaluation, too, keeps to the trial's share of the cluster.
    task = context.make_task(spec.settings | {"workers": plan.workers, "threads": plan.threads})
    run = task.run_in(
        folder,
        context.executor,
        plan,
        on_event=on_event,
        on_history=histories.__setitem__,
        known=context.known,
    )
    fit = fit_model(task, run)
    history = [*histories[""]]
    if context.ranks_models and not fit.is_validated:
        scores = task.validate(fit.module, run)
        (key,) = SCORE_NAMES.keys() & scores.keys()
        history.append((history[-1][0], {MODEL_SCORE + key.partition("/")[2]: scores[key]}))
    if context.evaluates_all and not folder.metrics():
        context.export(task, folder, folder.uri)
    return history
