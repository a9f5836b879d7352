"""Runs the trials with Ray Tune, which asks the controller what to start and what to stop."""

import logging
import queue
import tempfile
from collections.abc import Callable
from concurrent.futures import wait
from typing import Any, TypeVar

from ray import tune
from ray.tune.experiment import Trial
from ray.tune.schedulers import FIFOScheduler

from geosemi import console
from geosemi.engine.events import CancelledError, Event, Failed
from geosemi.process import environment, in_thread, log_level, take_over_process
from geosemi.runtime.nodes import this_node
from geosemi.tuning.controller import SweepController
from geosemi.tuning.trial import SweepContext, TrialSpec, run_trial

logger = logging.getLogger(__name__)

T = TypeVar("T")

# The sweep's folder is the record, so Tune need keep none.
_NO_RECORDS = {"TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1", "TUNE_GLOBAL_CHECKPOINT_S": "1000000"}
_MISSES_THE_RECORDS = "ray.tune.analysis.experiment_analysis"  # a logger
_SECONDS_BETWEEN_RESULTS = 2
_RUNNER_DIED = "The process that led the trial died, perhaps for lack of memory on this node."


class TrialRunner(tune.Trainable):
    """Runs a trial in a thread. Tune would end a function without letting it free its workers."""

    def setup(self, config: dict[str, Any], context: SweepContext) -> None:  # type: ignore[override]
        take_over_process()
        self._context = context
        self._start(config)

    def _start(self, config: dict[str, Any]) -> None:
        self._events, self._cancelled = queue.SimpleQueue[Event](), False

        def on_event(event: Event) -> None:
            if self._cancelled:
                raise CancelledError
            self._events.put(event)

        def run() -> None:
            with console.output(command_line=True):  # which Ray forwards to the sweep's log
                run_trial(self._context, TrialSpec(**config), on_event)

        self._outcome = in_thread(run)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        """Hand the process, and with it the imports, to the next trial."""
        self.cleanup()
        self._start(new_config)
        return True

    def cleanup(self) -> None:
        self._cancelled = True
        wait([self._outcome])

    def step(self) -> dict[str, Any]:
        """Return the events of a moment, so that Tune can stop the trial at any time."""
        done = bool(wait([self._outcome], _SECONDS_BETWEEN_RESULTS).done)
        return {"events": [self._events.get() for _ in range(self._events.qsize())], "done": done}


class _TuneAdapter(tune.Stopper):
    """Passes Tune's calls to the controller. It keeps the first error, which Tune would wrap."""

    def __init__(self, controller: SweepController) -> None:
        self._controller = controller
        self.error: BaseException | None = None

    def ask(self, question: Callable[[SweepController], T]) -> T | None:
        if not self.error:
            try:
                return question(self._controller)
            except Exception as error:
                self.error = error
        return None

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        return False

    def stop_all(self) -> bool:
        return self.error is not None

    def __getstate__(self) -> dict[str, Any]:
        return {"error": None}  # Tune pickles its parts, for a restore that we never ask for


class _Searcher(tune.search.Searcher):
    def __init__(self, adapter: _TuneAdapter) -> None:
        super().__init__()
        self._adapter = adapter

    def suggest(self, trial_id: str) -> Any:
        spec = self._adapter.ask(SweepController.start_next)
        return spec._asdict() if spec else self.FINISHED

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """Do nothing: the scheduler has told the controller."""

    def save(self, checkpoint_path: str) -> None:
        open(checkpoint_path, "wb").close()


class _Scheduler(FIFOScheduler):
    def __init__(self, adapter: _TuneAdapter) -> None:
        super().__init__()
        self._adapter = adapter

    def _tell(self, trial: Trial, events: list[Any]) -> str:
        goes_on = self._adapter.ask(
            lambda controller: controller.on_events(trial.config["number"], events)
        )
        return self.CONTINUE if goes_on else self.STOP

    def on_trial_result(self, tune_controller: Any, trial: Trial, result: dict[str, Any]) -> str:
        return self._tell(trial, result["events"])

    def on_trial_complete(self, tune_controller: Any, trial: Trial, result: dict[str, Any]) -> None:
        self._tell(trial, result["events"])

    def on_trial_error(self, tune_controller: Any, trial: Trial) -> None:
        self._tell(trial, [Failed(_RUNNER_DIED)])


def run_trials(controller: SweepController, context: SweepContext, concurrent: int) -> None:
    """Run trials until the controller has none left."""
    # A runner holds no CPU that a worker could wait for, and no node that could scale down.
    here = {f"node:{this_node()['NodeManagerAddress']}": 0.001}
    runner = tune.with_resources(
        tune.with_parameters(TrialRunner, context=context), tune.PlacementGroupFactory([here])
    )
    adapter = _TuneAdapter(controller)
    with (
        tempfile.TemporaryDirectory(prefix="geosemi-") as scratch,
        environment(_NO_RECORDS),
        log_level(logging.ERROR, _MISSES_THE_RECORDS),
    ):
        tuner = tune.Tuner(
            runner,
            tune_config=tune.TuneConfig(
                search_alg=_Searcher(adapter),
                scheduler=_Scheduler(adapter),
                num_samples=controller.remaining,
                max_concurrent_trials=concurrent,
                reuse_actors=True,
                trial_dirname_creator=lambda trial: str(trial.trial_id),
            ),
            run_config=tune.RunConfig(
                storage_path=scratch,
                stop=adapter,
                verbose=0,
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
            ),
        )
        outcome = in_thread(tuner.fit)
        try:
            outcome.result()
        except KeyboardInterrupt as interrupt:
            adapter.error = interrupt
            logger.info("Stopping the trials.")
            wait([outcome])
    if adapter.error:
        raise adapter.error
    for trial in controller.sweep_dir.trials:
        if trial.state == "running":  # Tune gave it up before it began
            controller.on_events(trial.number, [Failed(_RUNNER_DIED)])
