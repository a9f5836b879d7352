"""How trials are pruned, ranked, resumed and recorded. The tests play the workers' part."""

import csv
import random
import shutil
import statistics
from pathlib import Path
from types import SimpleNamespace

import pytest
from mlflow import MlflowClient
from ray.tune.schedulers import ASHAScheduler

from datasets_ingest.errors import GeosemiError
from geosemi.artifacts.data_identity import DataIdentity
from geosemi.artifacts.sweep_dir import SweepDir, Trial
from geosemi.engine.events import Failed, Finished, Started, Stepped
from geosemi.recipes import find_recipe
from geosemi.recipes.sweep import Sweep
from geosemi.tracking.server import TrackingServer
from geosemi.tracking.tracker import Tracker
from geosemi.tuning.controller import SweepController
from geosemi.tuning.mlflow_sync import SweepLog
from geosemi.tuning.pruning import is_pruned
from geosemi.tuning.summary import draw_search, write_trials
from support import PROJECT

FINISHED = Finished()


def request(**flags):
    return Sweep.parse(find_recipe("minifrance_semisup"), None, {"steps": 8} | flags, "data")


def conduct(out, **flags):
    sweep, sweep_dir = request(**flags), SweepDir(str(out))
    sweep_dir.check_sweep(sweep)
    sweep_dir.write_record(sweep, DataIdentity("fingerprint"), "run")
    return SweepController(sweep, sweep_dir, lambda *progress: None, lambda: None)


def validations(scores, first=2):
    return [(first + 2 * i, {"val_windows/miou": score}) for i, score in enumerate(scores)]


def train(controller, scores, end=FINISHED):
    """The next trial, which validates at steps 2, 4, 6 and 8."""
    trial_spec = controller.start_next()
    Path(trial_spec.folder, "checkpoints").mkdir(exist_ok=True)
    Path(trial_spec.folder, "checkpoints/step-1.safetensors").touch()
    events = [Started(0, 8, [], "float32"), *(Stepped(*row) for row in validations(scores))]
    controller.on_events(trial_spec.number, [*events, *[end] * bool(end)])
    return controller.sweep_dir[trial_spec.number]


def test_trials_below_the_median_stop_at_a_quarter_or_half_also_across_restarts(tmp_path):
    chance, rungs, states = random.Random(0), {2: [], 4: []}, set()
    for _ in range(16):
        scores, expected = [chance.random() for _ in range(4)], ("finished", 8)
        for step, earlier in rungs.items():
            best = max(scores[: step // 2])
            lost = bool(earlier) and best < statistics.median(earlier)
            earlier.append(best)
            if lost:
                expected = ("pruned", step)
                break
        trial = train(conduct(tmp_path), scores)
        assert (trial.state, trial.step) == expected
        states.add(expected)
    assert len(states) == 3
    sweep_dir = SweepDir(str(tmp_path))
    kept = {int(path.parts[-3]) for path in tmp_path.glob("trials/*/checkpoints/*")}
    finished = sorted(
        (t for t in sweep_dir.trials if t.state == "finished"), key=lambda t: -t.score
    )
    assert kept == {trial.number for trial in finished[:3]}
    assert sweep_dir.winner == finished[0]


@pytest.mark.parametrize("flags", [{"grace": 1}, {"sweep_grid": ["seed=0,1"]}])
def test_grids_and_a_whole_grace_prune_nothing(tmp_path, flags):
    controller = conduct(tmp_path, **flags)
    assert [train(controller, [s] * 4).state for s in (0.9, 0.1)] == ["finished"] * 2


def test_a_resumed_trial_is_not_judged_again_where_it_passed(tmp_path):
    controller = conduct(tmp_path, trials=2)
    first = train(controller, [0.1, 0.2], end=None)
    train(controller, [0.9] * 4)
    resumed = conduct(tmp_path, trials=2, data="moved", workers=2)
    trial_spec = resumed.start_next()
    assert trial_spec.number == 0
    assert trial_spec.settings == first.settings | {
        "data": str(Path("moved").resolve()),
        "workers": 2,
    }
    assert resumed.on_events(0, [Started(4, 8, validations([0.1, 0.2]), "float32")])
    assert resumed.on_events(0, [Stepped(*validations([0.3], first=6)[0])])
    assert resumed.start_next() is None


def test_a_pruned_trial_goes_on_if_the_one_that_beat_it_fails(tmp_path):
    controller = conduct(tmp_path, trials=2)
    train(controller, [0.9], end=None)
    assert train(controller, [0.2] * 4).state == "pruned"
    controller.on_events(0, [Failed("It diverged.")])
    assert controller.resume_best_pruned()
    assert train(controller, [0.2] * 4) == controller.sweep_dir.winner
    assert not controller.resume_best_pruned()


def test_if_all_fail_the_first_cause_is_given_and_only_a_flag_repeats_them(tmp_path):
    controller = conduct(tmp_path, trials=2)
    train(controller, [], end=None)
    train(controller, [], Failed("=It diverged."))
    controller.on_events(0, [Failed("It crashed.")])
    with pytest.raises(
        GeosemiError, match=r"first was trial 1 \(lambda=\S+ clusters=\d+\): =It div"
    ):
        controller.check_outcome()
    write_trials(controller.sweep, controller.sweep_dir)
    rows = list(csv.DictReader((tmp_path / "trials.csv").read_text("utf-8-sig").splitlines()))
    assert [row["cause"] for row in rows] == ["It crashed.", "'=It diverged."]
    assert conduct(tmp_path, trials=2).remaining == 0
    assert conduct(tmp_path, trials=2, retry_failed=True).remaining == 2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"steps": 9}, "steps is 8 there and 9 here"),
        (
            {"profile": "paper", "auxiliary": "feature-regression"},
            "profile is cpu there and paper here",
        ),
        ({"search": ["lambda=1:2"]}, "clusters 2 to 254 (log) there and lambda 1 to 2 here"),
        ({"sweep_grid": ["seed=0,1"]}, "a grid here"),
    ],
)
def test_another_sweep_in_the_folder_is_refused(tmp_path, flags, message):
    conduct(tmp_path)
    with pytest.raises(GeosemiError) as raised:
        conduct(tmp_path, **flags)
    assert message in str(raised.value)


def test_a_released_sweep_goes_on(tmp_path):
    """Never write this fixture again: add another version's."""
    out = shutil.copytree(PROJECT / "tests/compat/fixtures/sweep-v1", tmp_path / "out")
    controller = conduct(out, trials=4, search=["lambda=0.1:10:log", "clusters=4,10"])
    assert [(trial.state, trial.score) for trial in controller.sweep_dir.trials] == [
        ("finished", 0.7),
        ("pruned", 0.1),
        ("waiting", 0.8),
    ]
    assert [controller.start_next().number for _ in range(2)] == [2, 3]


def test_a_grid_can_grow(tmp_path):
    train(conduct(tmp_path, sweep_grid=["seed=1"]), [0.5] * 4)
    grown = conduct(tmp_path, sweep_grid=["seed=0,1"])
    assert (grown.total, grown.remaining) == (2, 1)
    assert grown.start_next().settings["seed"] == 0


@pytest.mark.renders
def test_mlflow_gets_each_trial_once_and_an_interrupt_leaves_none_running(tmp_path):
    flags = {"search": ["method=supervised,wnet,berunda-late", "learning_rate=1e-4:1e-2:log"]}
    controller, server = conduct(tmp_path / "out", **flags), TrackingServer(str(tmp_path))
    parent, client = Tracker(server, "sweeps"), MlflowClient(server.uri)
    parent.create("sweep", {})
    train(controller, [0.5, 0.4, 0.7, 0.6])
    train(controller, [0.1])
    train(controller, [], Failed("It <b>crashed</b>."))
    last = train(controller, [0.8], end=None)
    tags = {"data.source": "data", "data.fingerprint": "0" * 16}
    for status in ("RUNNING", "KILLED"):  # as two commands would
        SweepLog(
            parent, SweepDir(controller.sweep_dir.uri), controller.sweep, tags, status=status
        ).sync()
    runs = client.search_runs(["1"], f"tags.mlflow.parentRunId = '{parent.run_id}'")
    runs.sort(key=lambda run: run.data.tags["trial"])
    assert [(run.info.status, run.data.tags["state"]) for run in runs] == [
        ("FINISHED", "finished"),
        ("KILLED", "pruned"),
        ("FAILED", "failed"),
        ("KILLED", "interrupted"),
    ]
    assert runs[3].info.run_name == f"[interrupted] {last.name}"
    assert runs[2].data.tags["mlflow.note.content"] == r"It \<b\>crashed\</b\>."
    history = client.get_metric_history(runs[0].info.run_id, "sweep/score")
    assert [(m.step, m.value) for m in history] == [(2, 0.5), (4, 0.5), (6, 0.7), (8, 0.7)]
    assert client.get_run(parent.run_id).info.status == "KILLED"

    controller.on_events(3, [Finished()])
    draw_search(controller.sweep, controller.sweep_dir)
    assert len(list(tmp_path.glob("out/figures/sweep_*.png"))) == 3


@pytest.mark.parametrize("grace", [0.1, 0.25, 0.4, 0.6])
def test_pruning_agrees_with_ray_tunes_asha(grace):
    chance, trials, verdicts = random.Random(0), [], set()
    asha = ASHAScheduler("time", "score", "max", 10**6, int(grace * 10**6), 2, 1, False)
    for number in range(40):
        steps, every, history = chance.choice([40, 100]), chance.choice([3, 10, 25]), []
        asha.on_trial_add(None, known := SimpleNamespace(trial_id=number))
        for step in range(every, steps, every):
            history.append((step, {"val_windows/miou": chance.random()}))
            trial = Trial(
                number=number,
                values={},
                label={},
                settings={},
                steps=steps,
                started=0,
                history=history,
            )
            result = {"time": 10**6 * step // steps, "score": trial.score}
            verdicts.add(stops := asha.on_trial_result(None, known, result) == asha.STOP)
            assert is_pruned(trial, trials, grace) == stops
            if stops:
                break
        trials.append(trial)
    assert verdicts == {True, False}
