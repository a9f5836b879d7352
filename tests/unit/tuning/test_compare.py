import csv
from itertools import product

import numpy as np
import pytest

import geosemi
from geosemi.artifacts.data_identity import DataIdentity
from geosemi.artifacts.metrics_file import read_report
from geosemi.artifacts.run_dir import RunDir
from geosemi.recipes import find_recipe
from geosemi.reports.compare_runs import _find
from geosemi.reports.comparison import Comparison
from support import PROJECT

FIXTURES = PROJECT / "tests/compat/fixtures"


def write_run(folder, score, recipe="classify", fingerprint="abc", **settings):
    """With this test accuracy, or unfinished."""
    run, chosen = RunDir(str(folder)), find_recipe(recipe)
    run.write_record(
        chosen, chosen.configure({"data": "d"} | settings, "cpu"), DataIdentity(fingerprint), "0"
    )
    if score is not None:
        report = read_report(
            str(
                FIXTURES
                / ("25bea9b/jem" if recipe == "classify" else "strips-v2")
                / "finished.json"
            )
        )
        test = report.val.model_copy(update={"oa": score})
        changes = {"test": test, "data_fingerprint": fingerprint, "generated_data": False}
        report.model_copy(update=changes).write(run.path("metrics.json"))


def test_rows_have_the_mean_deviation_and_gain_over_the_baseline_with_their_labels(tmp_path):
    scores = {
        (5, "jem"): [0.50, 0.56, 0.59],
        (5, "supervised"): [0.40, 0.44],
        (None, "jem"): [0.90],
        (None, "supervised"): [0.95],
        (1, "jem"): [0.30],
    }
    for (labels, method), by_seed in scores.items():
        for seed, score in enumerate(by_seed):
            settings = {"labels_per_class": labels} if labels else {}
            folder = tmp_path / f"runs/{method}{labels}{seed}"
            write_run(folder, score, method=method, seed=seed, workers=1 + seed % 2, **settings)
    result = geosemi.compare(tmp_path / "runs", tmp_path / "runs/jem50", out=tmp_path)
    rows = {(row["labels_per_class"], row["method"]): row for row in result.metrics["rows"]}
    for key, by_seed in scores.items():
        assert rows[key]["seeds"] == len(by_seed)
        assert rows[key]["test_oa_mean"] == pytest.approx(np.mean(by_seed))
    assert rows[5, "jem"]["test_oa_sd"] == pytest.approx(np.std(scores[5, "jem"], ddof=1))
    gains = [rows[labels, "jem"]["test_oa_gain"] for labels in (5, None, 1)]
    assert gains == [pytest.approx(0.13), pytest.approx(-0.05), None]

    lines = (tmp_path / "comparison.md").read_text().splitlines()
    cells = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines[:7]]
    assert [[row[i] for i in (0, 1, 3, 6, -1)] for row in (cells[0], *cells[2:])] == [
        ["labels_per_class", "method", "seeds", "test OA", "gain"],
        ["1", "jem", "1", "30.0", ""],
        ["5", "supervised", "2", "42.0 ± 2.8", "baseline"],
        ["5", "jem", "3", "55.0 ± 4.6", "+13.0"],
        ["all", "supervised", "1", "95.0", "baseline"],
        ["all", "jem", "1", "90.0", "-5.0"],
    ]
    assert "The rows also differ in" in lines[-1]
    table = csv.DictReader((tmp_path / "comparison.csv").read_text("utf-8-sig").splitlines())
    assert [float(row["test_oa_mean"]) for row in table] == [
        r["test_oa_mean"] for r in rows.values()
    ]


def test_the_baseline_has_the_rows_network_and_is_no_oracle(tmp_path):
    for backbone in ("unet", "segnet"):
        for name, settings in {
            "oracle": {"method": "supervised", "oracle": True},
            "plain": {"method": "supervised"},
            "semi": {"method": "berunda-late"},
        }.items():
            write_run(tmp_path / f"{name}{backbone}", 0.5, "segment", arch=backbone, **settings)
    rows = geosemi.compare(tmp_path).metrics["rows"]
    assert [(r["arch"], r["oracle"], r["test_miou_gain"]) for r in rows] == [
        (backbone, *rest)
        for backbone in ("segnet", "unet")
        for rest in ((False, None), (True, 0), (False, 0))
    ]


def test_other_data_repeats_and_unfinished_runs_are_not_averaged_in(tmp_path, messages, recwarn):
    write_run(tmp_path / "a", 0.5, method="supervised", data="=a|b")
    write_run(tmp_path / "b", 0.6, method="supervised", data="=a|b")
    write_run(tmp_path / "c", None, method="supervised", seed=1)
    write_run(tmp_path / "d", 0.9, method="jem", fingerprint="other")
    rows = geosemi.compare(tmp_path, out=tmp_path).metrics["rows"]
    assert {(r["test_oa_mean"], r["test_oa_gain"]) for r in rows} == {(0.5, None), (0.9, None)}
    printed = messages.text + "".join(str(warning.message) for warning in recwarn)
    assert f"{tmp_path}/b repeats {tmp_path}/a" in printed
    assert f"{tmp_path}/c has not finished" in printed
    assert r"=a\|b" in printed
    assert "'=a|b" in (tmp_path / "comparison.csv").read_text()
    write_run(tmp_path / "e", 0.5, "segment")
    with pytest.raises(geosemi.GeosemiError, match="are of different tasks"):
        geosemi.compare(tmp_path)


def test_runs_with_other_shares_of_the_labels_are_not_compared(tmp_path):
    for ratio, method in ((0.1, "supervised"), (0.5, "jem")):
        write_run(tmp_path / method, 0.4 + ratio, method=method, training_ratio=ratio)
    assert [row["test_oa_gain"] for row in geosemi.compare(tmp_path).metrics["rows"]] == [None] * 2


def test_the_baseline_has_the_rows_steps_and_the_table_counts_the_validation_labels(tmp_path):
    for method, steps, score in (
        ("jem", 10, 0.5),
        ("supervised", 10, 0.4),
        ("supervised", 30, 0.6),
    ):
        write_run(tmp_path / f"runs/{method}{steps}", score, method=method, steps=steps)
    rows = geosemi.compare(tmp_path / "runs", out=tmp_path).metrics["rows"]
    (jem,) = (row for row in rows if row["method"] == "jem")
    assert jem["test_oa_gain"] == pytest.approx(0.1)
    assert jem["val_patches"] == read_report(f"{jem['runs']}/metrics.json").val.patches
    assert "val patches" in (tmp_path / "comparison.md").read_text()


@pytest.mark.renders
def test_a_setting_with_three_values_gets_a_curve_beside_the_baseline(tmp_path):
    write_run(tmp_path / "runs/s", 0.4, method="supervised")
    for weight, seed in product((1, 2, 4), (0, 1)):
        settings = {"method": "berunda", "lambda": weight, "seed": seed}
        write_run(tmp_path / f"runs/{weight}{seed}", weight / 10 + seed / 5, **settings)
    ((key, curves),) = Comparison.of(list(_find(str(tmp_path / "runs")))).curves().items()
    berunda, supervised = curves.lines.values()
    assert np.array(berunda) == pytest.approx(
        np.array([(w, w / 10 + 0.1, 0.02**0.5) for w in (1, 2, 4)])
    )
    assert (key, supervised) == ("lambda", [(None, 0.4, 0)])
    geosemi.compare(tmp_path / "runs", out=tmp_path)
    assert (tmp_path / "figures/curve_lambda.png").exists()
