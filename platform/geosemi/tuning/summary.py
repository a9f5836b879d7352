"""Writes a sweep's table of trials and its plots."""

from datasets_ingest.storage import uris
from geosemi.artifacts.sweep_dir import TABLE, SweepDir
from geosemi.figures.sweeps import Axis, Point, draw_history, draw_importances, draw_parameters
from geosemi.recipes.search_space import Range, show
from geosemi.recipes.sweep import Sweep
from geosemi.reports.tables import write_csv
from geosemi.tuning.search import importances


def write_trials(sweep: Sweep, sweep_dir: SweepDir) -> None:
    trials = sweep_dir.trials
    keys = list(dict.fromkeys(key for trial in trials for key in trial.values))
    finished = [trial.number for trial in sweep_dir.ranked if trial.state == "finished"]
    rows = [
        [
            trial.number,
            trial.state,
            finished.index(trial.number) + 1 if trial.number in finished else None,
            trial.score,
            *(trial.settings.get(key) for key in keys),
            trial.step,
            round(trial.ended - trial.started) if trial.ended else None,
            trial.cause,
        ]
        for trial in trials
    ]
    header = ["trial", "state", "rank", "val_score", *keys, "last_step", "seconds", "cause"]
    write_csv(sweep_dir.path(TABLE), header, rows)


def draw_search(sweep: Sweep, sweep_dir: SweepDir) -> None:
    winner, score = sweep_dir.winner, sweep_dir.score_name
    points = [
        Point(
            trial.number,
            "best" if trial == winner else trial.state,
            {
                key: value if isinstance(sweep.space.search[key], Range) else show(value)
                for key, value in trial.values.items()
                if key in trial.label or value is None
            },
            trial.scores,
        )
        for trial in sweep_dir.trials
    ]
    axes = {
        key: Axis(d.log, []) if isinstance(d, Range) else Axis(False, list(map(show, d)))
        for key, d in sweep.space.search.items()
    }
    scored = sum(bool(point.scores) for point in points)
    figures = {
        "parameters": draw_parameters(points, axes, score),
        "history": draw_history(points, score),
        "importances": draw_importances(importances(sweep.space, sweep_dir.trials), scored),
    }
    for name, png in figures.items():
        uris.write_bytes(sweep_dir.path(f"figures/sweep_{name}.png"), png)
