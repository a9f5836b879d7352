"""The sweep's decisions: which trial starts, which stops, and what is written of each."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage import uris
from geosemi.artifacts.run_dir import LOG, RunDir
from geosemi.artifacts.sweep_dir import SCORE_NAMES, SweepDir, Trial, TrialStatus
from geosemi.console import Advance
from geosemi.engine.events import Event, Failed, Finished, Started, Stepped
from geosemi.recipes.config import FREE_ON_RESUME
from geosemi.recipes.sweep import Sweep
from geosemi.tuning.pruning import is_pruned
from geosemi.tuning.search import count_trials, suggest_trial
from geosemi.tuning.trial import TrialSpec

logger = logging.getLogger(__name__)

NOT_TRACKED_YET = "none"


def settings_now(sweep: Sweep, trial: Trial) -> dict[str, Any]:
    """Return a trial's recorded settings, with this command's data location and hardware."""
    now, free = sweep.configure(trial.values).flat(), FREE_ON_RESUME
    kept = {key: value for key, value in trial.settings.items() if key not in free}
    return {key: value for key, value in now.items() if key in free} | kept


@dataclass
class SweepController:
    sweep: Sweep
    sweep_dir: SweepDir

    advance: Advance
    changed: Callable[[], None]
    _steps: dict[int, int] = field(default_factory=dict)  # where running trials are

    def __post_init__(self) -> None:
        self.total = count_trials(self.sweep, self.sweep_dir.trials)
        self._prunes = bool(self.sweep.space.search)
        again = ("running", "failed") if self.sweep.config.retry_failed else ("running",)
        for trial in self.sweep_dir.trials:
            if trial.state in again:
                self._requeue(trial)

    @property
    def remaining(self) -> int:
        return self.total - sum(trial.is_over for trial in self.sweep_dir.trials)

    def _requeue(self, trial: Trial) -> None:
        self.sweep_dir.put(trial, state="waiting", cause=None, ended=None)

    def resume_best_pruned(self) -> bool:
        """Requeue the best pruned trial if all those that beat it have failed."""
        pruned = [trial for trial in self.sweep_dir.ranked if trial.state == "pruned"]
        if self.sweep_dir.winner or not pruned:
            return False
        logger.info(f"No trial finished, so the pruned trial {pruned[0].number} resumes.")
        self._prunes = False
        self._requeue(pruned[0])
        return True

    def start_next(self) -> TrialSpec | None:
        """Start the next trial and return its spec, or None if no trial is left."""
        sweep_dir, trials = self.sweep_dir, self.sweep_dir.trials
        trial = next((trial for trial in trials if trial.state == "waiting"), None)
        if not trial:
            if (values := suggest_trial(self.sweep, trials)) is None:
                self.total = len(trials)
                return None
            config = self.sweep.configure(values)
            trial = Trial(
                number=trials[-1].number + 1 if trials else 0,
                values=values,
                label=self.sweep.label(values),
                settings=config.flat(),
                steps=config.loop.steps,
                started=time.time(),
            )
        settings, run = settings_now(self.sweep, trial), RunDir(sweep_dir.folder(trial))
        assert sweep_dir.record
        tracked = run.record.mlflow_run if run.record else NOT_TRACKED_YET
        config = self.sweep.recipe.restore(settings)
        run.write_record(self.sweep.recipe, config, sweep_dir.record.data, tracked)
        sweep_dir.put(trial, state="running")
        verb = "resumes" if trial.history else "starts"
        logger.info(f"Trial {trial.number} {verb}: {trial.name}")
        self.changed()
        return TrialSpec(trial.number, run.uri, settings)

    def on_events(self, number: int, events: Sequence[Event]) -> bool:
        """Record a trial's events, and tell whether it should continue."""
        for event in events:
            if not self.sweep_dir[number].is_over:
                self._on_event(self.sweep_dir[number], event)
        running = [trial for trial in self.sweep_dir.trials if trial.state == "running"]
        notes = (f"trial {t.number} at {self._steps.get(t.number, 0)}/{t.steps}" for t in running)
        self.advance(self.total - self.remaining, self.total, ", ".join(notes))
        return not self.sweep_dir[number].is_over

    def _on_event(self, trial: Trial, event: Event) -> None:
        sweep_dir = self.sweep_dir
        match event:
            case Started(step, steps, history):
                self._steps[trial.number] = step
                sweep_dir.put(trial, steps=steps, history=history, write=False)
            case Stepped(step, values):
                self._steps[trial.number] = step
                if values:
                    validated = bool(SCORE_NAMES.keys() & values.keys())
                    history = [*trial.history, (step, values)]
                    trial = sweep_dir.put(trial, history=history, write=validated)
                    self.changed()
                    grace = self.sweep.config.grace
                    if validated and self._prunes and is_pruned(trial, sweep_dir.trials, grace):
                        self._end(trial, "pruned")
            case Finished(history):
                trial = sweep_dir.put(trial, history=history or trial.history, write=False)
                self._end(trial, "finished")
            case Failed(cause):
                self._end(trial, "failed", cause)

    def _end(self, trial: Trial, state: TrialStatus, cause: str | None = None) -> None:
        trial = self.sweep_dir.put(trial, state=state, cause=cause, ended=time.time())
        score = "" if trial.score is None else f"{self.sweep_dir.score_name} {trial.score:.4f}"
        verb = f"was pruned at step {trial.step}" if state == "pruned" else state
        logger.info(f"Trial {trial.number} {verb}: {cause or score}")
        self.changed()
        self.sweep_dir.drop_checkpoints(self.sweep.config.keep_checkpoints)

    def check_outcome(self) -> None:
        if not self.sweep_dir.winner:
            first = min(self.sweep_dir.trials, key=lambda trial: trial.ended or 0)
            folders = (self.sweep_dir.folder(first), self.sweep_dir.uri)
            logs = [log.uri for folder in folders if (log := uris.find_file(folder, LOG))]
            details = f" The details are in {' and '.join(logs)}." if logs else ""
            raise GeosemiError(
                f"Every trial failed. The first was trial {first.number} ({first.name}): "
                f"{first.cause}{details} Sweep other values with a new --out, or fix the cause and "
                "add --retry-failed."
            )
