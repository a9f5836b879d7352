"""What a sweep is asked to vary, and which trials follow from it."""

import runpy
import sys

import pytest
import yaml

import geosemi.cli
from datasets_ingest.errors import GeosemiError
from geosemi.artifacts.sweep_dir import Trial
from geosemi.recipes import RECIPES, find_recipe
from geosemi.recipes.search_space import Range
from geosemi.recipes.sweep import Sweep
from geosemi.tuning.search import count_trials, importances, suggest_trial
from support import PROJECT


def ask(recipe="minifrance_semisup", file=None, **flags):
    sweep = Sweep.parse(find_recipe(recipe), file, flags, "data")
    sweep.check()
    return sweep


def play(sweep, score=lambda values: 0.5):
    """All its trials. A score of None is a failure."""
    trials = []
    while (values := suggest_trial(sweep, trials)) is not None:
        result = score(values)
        trials.append(
            Trial(
                number=len(trials),
                values=values,
                label=sweep.label(values),
                settings=sweep.configure(values).flat(),
                steps=1,
                started=0,
                state="failed" if result is None else "finished",
                history=[] if result is None else [(1, {"val_windows/miou": result})],
            )
        )
    return trials


@pytest.mark.parametrize(
    "text",
    [
        "search:\n  lambda: 0.1:10:log\n  clusters: 4,8\n  batch-size: 2:6",
        "search:\n  lambda: {low: 1e-1, high: 10, log: yes}\n  clusters: [4, 8]\n"
        "  batch_size: {low: 2, high: 6}",
        "search: ['lambda=0.1 : 10 : log', 'clusters=4, 8,', batch_size=2:6]",
    ],
)
def test_yaml_flags_and_python_say_the_same(tmp_path, text):
    (tmp_path / "s.yaml").write_text(f"trials: 3\n{text}")
    expected = {
        "lambda": Range(low=0.1, high=10.0, log=True),
        "clusters": [4, 8],
        "batch_size": Range(low=2, high=6, log=False),
    }
    written = ask(file=tmp_path / "s.yaml")
    assert (written.space.search, written.config.trials) == (expected, 3)
    flagged = ask(search=["lambda=0.1:10:log", "clusters=4,8", "batch-size=2:6"])
    called = ask(search={"lambda_": "0.1:10:log", "clusters": (4, 8), "batch_size": "2:6"})
    assert flagged.space == called.space == written.space


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"search": ["lamda=1:2"]}, "no setting lamda to sweep. Did you mean lambda?"),
        ({"search": ["sgld_steps=1:9"]}, "no setting sgld_steps"),
        (
            {"search": ["hole=0.1:0.5"]},
            "hole has no effect: the auxiliary task is feature-regression",
        ),
        ({"search": ["lambda=1:2"], "method": "supervised"}, "supervised has no setting lambda"),
        ({"sweep_grid": ["auxiliary=l1,l2"], "clusters": 4}, "clusters has no effect"),
        ({"search": ["overlap=0:0.5"]}, "does not change the validation score"),
        ({"search": ["val_megapixels=1,2"]}, "changes the data that ranks trials"),
        ({"sweep_grid": ["data=a,b"]}, "a sweep has one data set"),
        ({"sweep_grid": ["workers=1,2"]}, "the same share of the cluster"),
        ({"search": ["lambda"]}, "Write `--search clusters=4,8,16`"),
        ({"search": ["lambda="]}, "no values for lambda"),
        ({"search": ["lambda=0:1:log"]}, "above 0 on a log scale"),
        ({"search": ["lambda=2:1"]}, "Put the lower end first"),
        ({"search": ["lambda=1:2:3"]}, "Write LOW:HIGH or LOW:HIGH:log"),
        ({"search": ["lambda=1:inf"]}, "lambda is 'inf'"),
        ({"search": {"lambda": {"min": 1, "max": 2}}}, "no setting min in the range of lambda"),
        ({"search": ["clusters=1:9"]}, "clusters is '1', but it should be greater"),
        ({"search": ["clusters=2.5:9"]}, "clusters is '2.5'"),
        ({"search": ["augment=false:true"]}, "augment has no range"),
        ({"search": ["method=wnet,berunda"]}, "With method=berunda: There is no method berunda"),
        ({"sweep_grid": ["seed=0:3"]}, "A grid takes no range"),
        ({"sweep_grid": ["method+arch=wnet"]}, "Join 2 values with +"),
        (
            {"sweep_grid": ["auxiliary=l1,jigsaw"], "method": "wnet"},
            "With auxiliary=jigsaw: W-Net's",
        ),
        ({"sweep_grid": ["seed=0,1"], "trials": 2}, "Leave trials out"),
        ({"sweep_grid": ["seed=0,1"], "search": ["lambda=1:2"]}, "Search first"),
        ({"method": "supervised"}, "Nothing is left to sweep"),
        ({"trails": 3}, "Did you mean trials?"),
    ],
)
def test_mistakes_are_explained(flags, message):
    with pytest.raises(GeosemiError) as raised:
        ask(**flags)
    assert message in str(raised.value)


@pytest.mark.parametrize(
    ("recipe", "flags", "first"),
    [
        ("minifrance_semisup", {}, [(8, 254)]),
        ("minifrance_semisup", {"auxiliary": "kmeans"}, [(5, 10)]),
        ("minifrance_semisup", {"clusters": 6}, [(8,)]),
        ("minifrance_semisup", {"search": ["lambda=0.1:2"], "lambda": 0.3}, [(0.3,), (2,)]),
        (
            "segment",
            {"search": ["learning_rate=1e-4:1"], "method": "supervised"},
            [(1e-3,), (3e-3,)],
        ),
        ("minifrance_semisup", {"search": ["clusters=2,8,32"]}, [(32,)]),
        ("eurosat_jem", {}, [(20, 5, 0.25)]),  # the paper has another sampler
        ("eurosat_jem", {"sgld": "published"}, [(1, 0.01, 20)]),
    ],
)
def test_a_search_starts_from_the_papers_values(recipe, flags, first):
    trials = play(ask(recipe, trials=len(first), **flags))
    assert [tuple(trial.values.values()) for trial in trials] == first


@pytest.mark.parametrize("recipe", RECIPES)
@pytest.mark.parametrize("profile", ["paper", "cpu"])
def test_each_recipe_has_a_search_whose_trials_train_takes(tmp_path, recipe, profile):
    for trial in play(ask(recipe, profile=profile, trials=3, steps=40)):
        assert find_recipe(recipe).configure(trial.settings, "cpu").flat() == trial.settings
        assert trial.settings.items() >= trial.values.items() | {("val_every", 10)}


def test_tpe_closes_in_on_the_best_values_and_keeps_away_from_failures():
    def score(values):
        return None if values["lambda"] > 6 else 1 - abs(values["lambda"] - 2) / 10

    sweep = ask(search=["lambda=0:10", "alpha=0:10"], trials=50)
    trials = play(sweep, score)
    assert [trial.values for trial in play(sweep, score)] == [trial.values for trial in trials]
    later = sorted(abs(trial.values["lambda"] - 2) for trial in trials[20:])
    assert later[15] < 1.5  # by chance, 3
    assert sum(trial.state == "failed" for trial in trials[20:]) < 6  # by chance, 12
    assert importances(sweep.space, trials)["lambda"] > 0.8


def test_a_search_skips_repeats_and_bad_combinations_and_ends_with_its_choices():
    sweep = ask(search=["method=supervised,wnet,berunda-late", "auxiliary=l1,jigsaw"])
    assert sorted(trial.name for trial in play(sweep)) == [
        "method=berunda-late auxiliary=jigsaw",
        "method=berunda-late auxiliary=l1",
        "method=supervised",
        "method=wnet auxiliary=l1",
    ]
    assert count_trials(sweep, []) == 4


def test_a_flag_fixes_a_setting_of_a_grid_and_a_later_axis_replaces_it(tmp_path):
    grid = {"method+arch": ["supervised+segnet", ["wnet", "unet"]], "seed": [0, 1]}
    (tmp_path / "s.yaml").write_text(yaml.safe_dump({"seed": 9, "lambda": 3, "sweep_grid": grid}))
    trials = play(ask(file=tmp_path / "s.yaml", arch="fpn", sweep_grid=["seed=5"]))
    chosen = [[t.settings.get(k) for k in ("method", "arch", "seed", "lambda")] for t in trials]
    assert chosen == [["supervised", "fpn", 5, None], ["wnet", "fpn", 5, 3]]


@pytest.mark.parametrize(
    ("job", "runs"),
    [
        ("sweep_minifrance", 16),
        ("sweep_jem", 16),
        ("table_casd_losses", 7 * 4),
        ("table_casd_lambdas", 37 * 4),
        ("table_vaihingen_tiles", 7 * 4),
        ("table_minifrance_backbones", 8 * 3),
        ("table_minifrance_architectures", 8 * 3),
        ("table_minifrance_losses", 5 * 3),
        ("table_minifrance_full", 2 * 3),
        ("table_eurosat_generative", 3 * 3),
        ("table_eurosat_labels", 24 * 3),
        ("table_so2sat_labels", 8 * 3),
        ("table_aid_labels", 10 * 3),
        ("table_ucmerced_labels", 8 * 3),
        ("table_degan_ablation", 6 * 3),
        ("table_degan_rivals", 8 * 3),
    ],
)
def test_a_job_has_a_run_for_each_cell_and_seed_of_its_table(monkeypatch, job, runs):
    commands = []
    monkeypatch.setattr(geosemi.cli, "main", commands.append)
    monkeypatch.setattr(sys, "argv", [job])
    monkeypatch.syspath_prepend(PROJECT / "jobs")
    runpy.run_path(str(PROJECT / f"jobs/{job}.py"), run_name="__main__")
    ((_, recipe, *flags),) = commands
    pairs = [flag.removeprefix("--").split("=", 1) for flag in flags]
    grid = [value for name, value in pairs if name == "sweep-grid"]
    sweep = ask(recipe, profile="paper", **dict(pairs) | {"sweep-grid": grid})
    assert count_trials(sweep, []) == runs
    assert f"`{job}.py`" in (PROJECT / "docs/how-to/sweeps.md").read_text()
