"""Whether a trial goes on: ASHA, as a pure function of the trials so far."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

from ray.tune.schedulers import ASHAScheduler

from geosemi.artifacts.sweep_dir import Trial

_WHOLE = 1_000_000  # trials may differ in length, so time is a share of each one's steps


def is_pruned(trial: Trial, trials: Sequence[Trial], grace: float) -> bool:
    """At its latest validation. The scheduler is built anew, so that a resumed sweep has the same.

    Failed trials set no bar: they cannot win in the pruned one's place.
    """
    if trial.step >= trial.steps:
        return False
    asha = ASHAScheduler(
        time_attr="time",
        metric="score",
        mode="max",
        max_t=_WHOLE,
        grace_period=max(1, int(grace * _WHOLE)),
        reduction_factor=2,
        stop_last_trials=False,
    )
    rivals = [other for other in trials if other.number != trial.number and other.state != "failed"]
    controller: Any = None  # ASHA reads only a trial's id
    verdict = asha.CONTINUE
    for each in (*rivals, trial):
        known: Any = SimpleNamespace(trial_id=each.number)
        asha.on_trial_add(controller, known)
        for step, score in each.scores:
            result = {"time": _WHOLE * step // each.steps, "score": score}
            verdict = asha.on_trial_result(controller, known, result)
    return bool(verdict == asha.STOP)
