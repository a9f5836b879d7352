"""The sweep's decisions: which trial starts, which stops, and what is written of each."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from datasets_ingest.errors import GeosemiError
from geosemi.artifacts.run_dir import RunDir
from geosemi.artifacts.sweep_dir import SCORE_NAMES, SweepDir, Trial, TrialStatus
from geosemi.console import Advance, Terminal
from geosemi.engine.ray_train import Event
from geosemi.recipes.config import FREE_ON_RESUME
from geosemi.recipes.sweep import Sweep
from geosemi.tuning.pruning import is_pruned
from geosemi.tuning.search import count_trials, suggest_trial

NOT_TRACKED_YET = "none"


def settings_now(sweep: Sweep, trial: Trial) -> dict[str, Any]:
    """As it began, but with this command's place for the data and share of the cluster."""
    now, free = sweep.configure(trial.values).flat(), FREE_ON_RESUME
    kept = {key: value for key, value in trial.settings.items() if key not in free}
    return {key: value for key, value in now.items() if key in free} | kept


@dataclass
class SweepController:
    sweep: Sweep
    sweep_dir: SweepDir
    terminal: Terminal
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
        """If the trials that beat the pruned ones all failed later, the best of these goes on."""
        pruned = [trial for trial in self.sweep_dir.ranked if trial.state == "pruned"]
        if self.sweep_dir.winner or not pruned:
            return False
        self.terminal.say(f"No trial finished, so the pruned trial {pruned[0].number} goes on.")
        self._prunes = False
        self._requeue(pruned[0])
        return True

    def start_next(self) -> dict[str, Any] | None:
        """What a TrialRunner needs, or None if no trial is left."""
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
        config = self.sweep.recipe.configure(settings, "cpu")
        run.write_record(self.sweep.recipe, config, sweep_dir.record.data_fingerprint, tracked)
        sweep_dir.put(trial, state="running")
        verb = "goes on" if trial.history else "starts"
        self.terminal.say(f"Trial {trial.number} {verb}: {trial.name}")
        self.changed()
        return {"number": trial.number, "folder": run.uri, "settings": settings}

    def on_events(self, number: int, events: Sequence[Event]) -> bool:
        """Whether the trial goes on."""
        for kind, payload in events:
            if not self.sweep_dir[number].is_over:
                self._on_event(self.sweep_dir[number], kind, payload)
        running = [trial for trial in self.sweep_dir.trials if trial.state == "running"]
        notes = (f"trial {t.number} at {self._steps.get(t.number, 0)}/{t.steps}" for t in running)
        self.advance(self.total - self.remaining, self.total, ", ".join(notes))
        return not self.sweep_dir[number].is_over

    def _on_event(self, trial: Trial, kind: str, payload: Any) -> None:
        sweep_dir = self.sweep_dir
        if kind == "steps":
            sweep_dir.put(trial, steps=payload, write=False)
        elif kind == "started":
            self._steps[trial.number], history, _ = payload
            sweep_dir.put(trial, history=history, write=False)
        elif kind == "step":
            self._steps[trial.number], values = payload
            if values:
                validated = bool(SCORE_NAMES.keys() & values.keys())
                trial = sweep_dir.put(trial, history=[*trial.history, payload], write=validated)
                self.changed()
                grace = self.sweep.config.grace
                if validated and self._prunes and is_pruned(trial, sweep_dir.trials, grace):
                    self._end(trial, "pruned")
        elif kind == "finished":
            self._end(trial, "finished")
        elif kind == "failed":
            self._end(trial, "failed", payload)

    def _end(self, trial: Trial, state: TrialStatus, cause: str | None = None) -> None:
        trial = self.sweep_dir.put(trial, state=state, cause=cause, ended=time.time())
        score = "" if trial.score is None else f"{self.sweep_dir.score_name} {trial.score:.4f}"
        verb = f"was pruned at step {trial.step}" if state == "pruned" else state
        self.terminal.say(f"Trial {trial.number} {verb}: {cause or score}")
        self.changed()
        self.sweep_dir.drop_checkpoints(self.sweep.config.keep_checkpoints)

    def check_outcome(self, log: str) -> None:
        if not self.sweep_dir.winner:
            first = min(self.sweep_dir.trials, key=lambda trial: trial.ended or 0)
            raise GeosemiError(
                f"Every trial failed. The first was trial {first.number} ({first.name}): "
                f"{first.cause} The details are in {log}. Sweep other values with a new --out, "
                "or mend the cause and add --retry-failed."
            )
