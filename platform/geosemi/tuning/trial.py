"""What Tune runs for each trial: a whole Ray Train run."""

import time
import traceback
from collections.abc import Generator, Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from ray import tune

from datasets_ingest.storage import uris
from geosemi.artifacts.metrics_file import METRICS
from geosemi.artifacts.run_dir import SAMPLES, RunDir
from geosemi.console import Terminal
from geosemi.engine.data import AnyStore
from geosemi.engine.initialisation import PretrainedSource, pretrained_key
from geosemi.engine.ray_train import Event, WorkerError, fit
from geosemi.engine.stages import Stages
from geosemi.engine.task import Task
from geosemi.engine.worker import cause_of
from geosemi.recipes.recipe import Recipe
from geosemi.runtime.resources import TrainPlan
from geosemi.tasks.dispatch import make_task, publish
from geosemi.training.loop import DivergedError

_SECONDS_BETWEEN_RESULTS = 2


@dataclass(frozen=True)
class SweepContext:
    """What the sweep's driver has prepared for all trials."""

    recipe: Recipe  # whole, since it knows the methods that the user has registered
    store: AnyStore
    pretrained_sources: Mapping[tuple[Any, ...], PretrainedSource]
    plan: TrainPlan
    scores_all: bool  # on test, as a grid does

    def task(self, settings: Mapping[str, Any], terminal: Terminal) -> Task:
        config = self.recipe.configure(settings, "cpu")
        return make_task(
            config, self.store, self.pretrained_sources[pretrained_key(config)], terminal
        )

    def publish(self, task: Task, run: RunDir, out: str, terminal: Terminal) -> None:
        pretrained_source = self.pretrained_sources[pretrained_key(task.config)]
        publish(task, pretrained_source, Stages(run, self.plan, terminal), out)


class TrialRunner(tune.Trainable):
    """A class, since Tune would end a function without letting it release its workers."""

    def setup(self, config: dict[str, Any], context: SweepContext) -> None:  # type: ignore[override]
        self._context = context
        self._events = self._run(config)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        """The next trial takes over the process, and with it the imports."""
        self.cleanup()
        self._events = self._run(new_config)
        return True

    def cleanup(self) -> None:
        self._events.close()

    def step(self) -> dict[str, Any]:
        """The news of a moment, so that Tune can stop the trial at any time."""
        events, deadline = [], time.monotonic() + _SECONDS_BETWEEN_RESULTS
        for event in self._events:
            events.append(event)
            if time.monotonic() > deadline:
                return {"news": events}
        return {"news": events, "done": True}

    def _run(self, trial_spec: Mapping[str, Any]) -> Generator[Event, None, None]:
        context, terminal = self._context, Terminal()
        try:
            run = RunDir(trial_spec["folder"])
            # So that scoring, too, keeps to the trial's share of the cluster.
            share = {"workers": context.plan.workers, "threads": context.plan.threads}
            task = context.task(trial_spec["settings"] | share, terminal)
            yield "steps", task.config.loop.steps
            events = fit(task, context.plan, run.checkpoints, run.path(SAMPLES))
            with closing(events):
                yield from (event for event in events if event[0] != "failed")
            if context.scores_all and not uris.find_file(run.path(METRICS)):
                context.publish(task, run, run.uri, terminal)
            yield "finished", None
        except DivergedError as error:
            yield "failed", error.cause
        except Exception as error:
            traceback.print_exc()  # to the sweep's log
            yield "failed", str(error) if isinstance(error, WorkerError) else cause_of(error)
