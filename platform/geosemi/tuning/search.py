"""Which trial comes next: a pure function of the sweep and its trials so far."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import optuna
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.importance import FanovaImportanceEvaluator
from optuna.samplers import BaseSampler, RandomSampler, TPESampler
from optuna.trial import FrozenTrial, TrialState

from datasets_ingest.errors import GeosemiError
from geosemi.artifacts.sweep_dir import Trial
from geosemi.process import log_level
from geosemi.recipes.config import FREE_ON_RESUME
from geosemi.recipes.search_space import Dimension, Range, Space, Values
from geosemi.recipes.sweep import Sweep
from geosemi.samples import hashed_uniforms

_TRIALS_BEFORE_TPE = 4  # Optuna's 10 would leave most sweeps of whole runs to chance
_TPE_DRAWS, _RANDOM_DRAWS = 5, 1000
_DIGITS = 3  # so that a trial's name gives its values exactly


def suggest_trial(sweep: Sweep, trials: Sequence[Trial]) -> Values | None:
    """Suggest values that are valid and not yet tried. None once the sweep has all its trials."""
    if sweep.space.search and len(trials) >= sweep.config.trials:
        return None
    tried = {_identity(trial.settings, sweep.space) for trial in trials}
    drawn = [trial.values for trial in trials]
    for values in _draws(sweep, trials) if sweep.space.search else sweep.space.grid_points():
        with suppress(GeosemiError):
            if values not in drawn and _identity_of(sweep, values) not in tried:
                return values
    return None


def count_trials(sweep: Sweep, trials: Sequence[Trial]) -> int:
    """Count the trials that the sweep will have in the end."""
    if any(isinstance(dimension, Range) for dimension in sweep.space.search.values()):
        return max(sweep.config.trials, len(trials))
    distinct = {_identity(trial.settings, sweep.space) for trial in trials}
    for values in sweep.space.grid_points():
        if sweep.space.search and len(distinct) >= sweep.config.trials:
            break
        with suppress(GeosemiError):
            distinct.add(_identity_of(sweep, values))
    return len(distinct)


def _identity_of(sweep: Sweep, values: Values) -> frozenset[Any]:
    return _identity(sweep.configure(values).flat(), sweep.space)


def _identity(settings: Values, space: Space) -> frozenset[Any]:
    free = FREE_ON_RESUME - set(space.keys)
    return frozenset(item for item in settings.items() if item[0] not in free)


def _draws(sweep: Sweep, trials: Sequence[Trial]) -> Iterator[Values]:
    space = sweep.space
    seed = int(2**32 * hashed_uniforms(sweep.given.get("seed", 0), len(trials))[0])
    distributions = _distributions(space)

    def draw(study: optuna.Study) -> Values:
        drawn = study.ask(distributions).params
        return {key: _rounded(drawn[key], dimension) for key, dimension in space.search.items()}

    chance = _study([], RandomSampler(seed))
    for start in sweep.starts():
        if not any(start.items() <= trial.values.items() for trial in trials):
            yield draw(chance) | start
    sampler = TPESampler(seed=seed, n_startup_trials=_TRIALS_BEFORE_TPE, constant_liar=True)
    informed = _study([_as_optuna_trial(trial, distributions) for trial in trials], sampler)
    yield from (draw(informed) for _ in range(_TPE_DRAWS))
    yield from (draw(chance) for _ in range(_RANDOM_DRAWS))


def _rounded(value: Any, dimension: Dimension) -> Any:
    if isinstance(dimension, Range) and isinstance(value, float):
        narrow = dimension.high - dimension.low < 0.2 * abs(dimension.high)
        rounded = float(f"{value:.{_DIGITS + 3 * narrow}g}")
        return min(max(rounded, dimension.low), dimension.high)
    return value


def _distributions(space: Space) -> dict[str, BaseDistribution]:
    def of(dimension: Dimension) -> BaseDistribution:
        if not isinstance(dimension, Range):
            return CategoricalDistribution(dimension)
        if isinstance(dimension.low, int):
            return IntDistribution(dimension.low, int(dimension.high), dimension.log)
        return FloatDistribution(dimension.low, dimension.high, dimension.log)

    return {key: of(dimension) for key, dimension in space.search.items()}


def _study(trials: Sequence[FrozenTrial], sampler: BaseSampler | None = None) -> optuna.Study:
    with log_level(logging.ERROR, "optuna"):
        study = optuna.create_study(direction="maximize", sampler=sampler)
    study.add_trials(trials)
    return study


def _as_optuna_trial(trial: Trial, distributions: dict[str, BaseDistribution]) -> FrozenTrial:
    """Convert a trial for Optuna. A failure counts as pruned, or TPE would try its values again."""
    states = {"finished": TrialState.COMPLETE, "running": TrialState.RUNNING}
    scores = trial.scores if trial.state == "pruned" else []
    return optuna.trial.create_trial(
        state=states.get(trial.state, TrialState.PRUNED),
        value=trial.score if trial.state == "finished" else None,
        params=trial.values,
        distributions=distributions,
        intermediate_values={100 * step // trial.steps: score for step, score in scores},
    )


def importances(space: Space, trials: Sequence[Trial]) -> dict[str, float]:
    """Estimate each setting's share in the variance of the scores (fANOVA).

    Empty unless they vary.
    """
    scored = [trial for trial in trials if trial.score is not None]
    if len({trial.score for trial in scored}) < 2:
        return {}
    distributions = _distributions(space)
    study = _study(
        [
            optuna.trial.create_trial(value=t.score, params=t.values, distributions=distributions)
            for t in scored
        ]
    )
    evaluator = FanovaImportanceEvaluator(seed=0)
    return optuna.importance.get_param_importances(study, evaluator=evaluator)
