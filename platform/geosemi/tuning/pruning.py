"""Pruning by asynchronous successive halving (ASHA), as a pure function of the trials so far."""

from collections.abc import Sequence
from statistics import median

from geosemi.artifacts.sweep_dir import Trial

_WHOLE = 1_000_000  # trials may differ in length, so time is a fraction of each one's steps


def is_pruned(trial: Trial, trials: Sequence[Trial], grace: float) -> bool:
    """Tell whether a trial has just reached a rung with a score below that rung's median.

    Rungs lie at `grace`, twice that, and so on. Failed trials are left out of the median, since
    they cannot win in the pruned one's place.
    """
    rungs = _rungs(trial, grace)
    if trial.step >= trial.steps or not rungs:
        return False
    rung, (step, score) = max(rungs.items())
    others = (t for t in trials if t.number != trial.number and t.state != "failed")
    scores = [reached[rung][1] for t in others if rung in (reached := _rungs(t, grace))]
    return step == trial.scores[-1][0] and bool(scores) and score < median(scores)


def _rungs(trial: Trial, grace: float) -> dict[int, tuple[int, float]]:
    """Map each rung to the step and score of the first validation between it and the next."""
    first, rungs = max(1, int(grace * _WHOLE)), dict[int, tuple[int, float]]()
    for step, score in trial.scores:
        if step < trial.steps and (rung := (_WHOLE * step // trial.steps // first).bit_length()):
            rungs.setdefault(rung, (step, score))
    return rungs
