"""Ray Tune runs the trials, and asks the conductor what to start and what to stop."""

import logging
import tempfile
from collections.abc import Callable
from concurrent.futures import wait
from typing import Any, TypeVar

from ray import tune
from ray.tune.experiment import Trial
from ray.tune.schedulers import FIFOScheduler

from geosemi.engine.ray_train import in_thread
from geosemi.runtime.resources import this_node
from geosemi.runtime.session import environment
from geosemi.tuning.controller import SweepController
from geosemi.tuning.trial import SweepContext, TrialRunner

T = TypeVar("T")

# The ledger is the record, so Tune need keep none.
_NO_RECORDS = {"TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1", "TUNE_GLOBAL_CHECKPOINT_S": "1000000"}
logging.getLogger("ray.tune.analysis.experiment_analysis").setLevel(logging.ERROR)  # nor miss them
_RUNNER_DIED = "The process that led the trial died, perhaps for lack of memory on this node."


class _TuneAdapter(tune.Stopper):
    """The first error ends the sweep, and is kept: Tune would wrap it in one of its own."""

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
        return self._adapter.ask(SweepController.start_next) or self.FINISHED

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """The scheduler has told the conductor."""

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
        return self._tell(trial, result["news"])

    def on_trial_complete(self, tune_controller: Any, trial: Trial, result: dict[str, Any]) -> None:
        self._tell(trial, result["news"])

    def on_trial_error(self, tune_controller: Any, trial: Trial) -> None:
        self._tell(trial, [("failed", _RUNNER_DIED)])


def run_trials(controller: SweepController, context: SweepContext, concurrent: int) -> None:
    """Until the conductor has none left."""
    # A runner holds no CPU that a worker could wait for, and no node that could scale down.
    here = {f"node:{this_node()['NodeManagerAddress']}": 0.001}
    runner = tune.with_resources(
        tune.with_parameters(TrialRunner, context=context), tune.PlacementGroupFactory([here])
    )
    adapter = _TuneAdapter(controller)
    with tempfile.TemporaryDirectory(prefix="geosemi-") as scratch, environment(_NO_RECORDS):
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
            controller.terminal.say("Stopping the trials.")
            wait([outcome])
    if adapter.error:
        raise adapter.error
    for trial in controller.sweep_dir.trials:
        if trial.state == "running":  # Tune gave it up before it began
            controller.on_events(trial.number, [("failed", _RUNNER_DIED)])
