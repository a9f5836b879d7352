"""Groups runs that differ only in their seed into rows, and compares them with a supervised one."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage import uris
from geosemi.artifacts.metrics_file import Metrics, Report
from geosemi.figures.sweeps import CurvePoint, Curves
from geosemi.metrics.estimators import Z
from geosemi.metrics.intervals import student
from geosemi.recipes.config import FREE_ON_RESUME
from geosemi.recipes.search_space import show
from geosemi.reports.tables import as_markdown, literal

_WITHOUT_EFFECT = FREE_ON_RESUME | {"seed", "log_every", "checkpoint_every", "confidence"}
_SPLITS = ("test_share", "val_share", "split_seed", "folds", "val_tiles", "val_from_training")
_LABELS = (
    "data",
    "labels_per_class",
    "labelled_share",
    "training_ratio",
    "labelled_tiles",
    *_SPLITS,
)
_NETWORK = ("arch", "encoder", "init_from", "bands")
# Better names than the rest.
_TELLING = ("oracle", "auxiliary", "use_unlabelled", *_NETWORK, "profile", "steps")


class Run(NamedTuple):
    uri: str
    settings: dict[str, Any]
    report: Report[Any]


@dataclass(frozen=True, eq=False)
class ComparisonRow:
    settings: dict[str, Any]
    runs: dict[int, Run]  # by seed

    def score(self, split: str, name: str) -> tuple[float | None, float | None]:
        """Return the mean, and the sample standard deviation if there are several seeds."""
        scores = [run.report.splits.get(split) for run in self.runs.values()]
        values = [value for of_run in scores if (value := getattr(of_run, name, None)) is not None]
        mean = statistics.fmean(values) if values else None
        return mean, statistics.stdev(values) if len(values) > 1 else None

    def differences(self, other: "ComparisonRow") -> set[str]:
        keys = self.settings.keys() | other.settings.keys()
        return {key for key in keys if self.settings.get(key) != other.settings.get(key)}


@dataclass(frozen=True)
class Comparison:
    rows: list[ComparisonRow]
    report_type: type[Report[Any]]
    warnings: list[str]

    @classmethod
    def of(cls, runs: Sequence[Run]) -> Self:
        kinds = {type(run.report): run.uri for run in runs}
        if len(kinds) > 1:
            raise GeosemiError(
                f"{' and '.join(kinds.values())} are of different tasks. Compare segmentation and "
                "classification apart."
            )
        rows: dict[frozenset[Any], ComparisonRow] = {}
        warnings, names = [], _name_data(runs)
        for run in runs:
            settings = {k: v for k, v in run.settings.items() if k not in _WITHOUT_EFFECT}
            settings["data"] = names[run.report.data_fingerprint]
            row = rows.setdefault(frozenset(settings.items()), ComparisonRow(settings, {}))
            if (first := row.runs.setdefault(run.settings["seed"], run)) is not run:
                warnings.append(f"{run.uri} repeats {first.uri}, seed and all, and is left out.")
        return cls(list(rows.values()), next(iter(kinds)), warnings)

    @property
    def _headline(self) -> tuple[str, str]:
        """The split and the score that gains are measured in."""
        name = "miou" if self.report_type is Metrics else "oa"
        tested = all(row.score("test", name)[0] is not None for row in self.rows)
        return "test" if tested else "val", name

    def _baseline(self, row: ComparisonRow) -> ComparisonRow | None:
        """Find the most similar supervised row on the same labels; on a tie, the strongest."""
        candidates = [
            other
            for other in self.rows
            if other.settings["method"] == "supervised"
            and not other.settings.get("oracle")
            and not row.differences(other) & {*_LABELS}
            and self._scored_labels(other) == self._scored_labels(row)
        ]

        def distance(other: ComparisonRow) -> tuple[int, bool, int, float]:
            differences, (score, _) = row.differences(other), other.score("val", self._headline[1])
            return (
                len(differences & {*_NETWORK}),
                "steps" in differences,
                len(differences),
                -(score or 0),
            )

        return min(candidates, key=distance, default=None)

    def _blocks(self) -> list[tuple[ComparisonRow, ComparisonRow | None]]:
        """List each baseline, and then the rows that are measured against it."""
        pairs = [(row, self._baseline(row)) for row in self.rows]
        order = [None, *self.rows]
        return sorted(pairs, key=lambda pair: (order.index(pair[1]), pair[0] is not pair[1]))

    def _differing(self) -> list[str]:
        keys = set().union(*(self.rows[0].differences(row) for row in self.rows))
        first = [key for key in (*_LABELS, "method", *_TELLING) if key in {*keys, "method"}]
        return [*first, *sorted(keys - {*first})]

    def _columns(self) -> list[str]:
        """Choose the labels, method and steps, and what else it takes to tell the rows apart."""

        def distinct(keys: list[str]) -> int:
            return len({tuple(row.settings.get(key) for key in keys) for row in self.rows})

        columns: list[str] = []
        for key in self._differing():
            if key in (*_LABELS, "method", *_NETWORK, "steps") or distinct(
                [*columns, key]
            ) > distinct(columns):
                columns.append(key)
        return columns

    def _gain(self, row: ComparisonRow, baseline: ComparisonRow | None) -> float | None:
        if not baseline or baseline is row:
            return None
        return (row.score(*self._headline)[0] or 0) - (baseline.score(*self._headline)[0] or 0)

    def _noise(self, row: ComparisonRow, baseline: ComparisonRow | None) -> float | None:
        """Return half of a gain's 95 % interval: from the shared resamples, and from the seeds."""
        if not baseline or baseline is row:
            return None
        split, name = self._headline
        means, variance = [], 0.0
        for side in (row, baseline):
            found = [run.report.splits[split].intervals for run in side.runs.values()]
            if not all(found):
                return None
            blocks = found[0].blocks
            means.append(np.mean([intervals.replicates for intervals in found], axis=0))
            variance += (side.score(split, name)[1] or 0) ** 2 / len(found)
        # A bootstrap of few blocks is too narrow.
        of_labels = student(blocks) ** 2 * np.var(means[0] - means[1]) * blocks / (blocks - 1)
        return float(np.sqrt(of_labels + Z**2 * variance))

    def _scored_labels(self, row: ComparisonRow) -> tuple[int, ...]:
        """Tell sets of labels apart by how many each class has."""
        scores = next(iter(row.runs.values())).report.splits.get(self._headline[0])
        return tuple(filter(None, map(sum, scores.confusion))) if scores else ()

    def _val_labels(self, row: ComparisonRow) -> int:
        return round(row.score("val", self.report_type.UNIT)[0] or 0)

    def curves(self) -> dict[str, Curves]:
        """Trace the headline score against each numeric setting that takes three values or more."""
        columns, found = self._columns(), {}
        split, name = self._headline
        for key in columns:
            values = {row.settings.get(key) for row in self.rows} - {None}
            if len(values) < 3 or not all(type(value) in (int, float) for value in values):
                continue
            lines: dict[str, list[CurvePoint]] = {}
            for row in self.rows:
                others = [
                    f"{k} {show(row.settings[k])}"
                    for k in columns
                    if k != key and k in row.settings
                ]
                mean, deviation = row.score(split, name)
                point = CurvePoint(row.settings.get(key), mean or 0, deviation or 0)
                lines.setdefault(", ".join(others), []).append(point)
            found[key] = Curves(f"{split} {self.report_type.OVERALL[name]}", lines)
        return found

    def records(self) -> list[dict[str, Any]]:
        """Return the rows with every setting that differs, and scores as fractions."""
        keys, (split, name) = self._differing(), self._headline
        return [
            {key: row.settings.get(key) for key in keys}
            | {"seeds": len(row.runs), f"val_{self.report_type.UNIT}": self._val_labels(row)}
            | {
                f"{of}_{score}_{statistic}": value
                for of in ("val", "test")
                for score in self.report_type.OVERALL
                for statistic, value in zip(("mean", "sd"), row.score(of, score), strict=True)
            }
            | {f"{split}_{name}_gain": self._gain(row, baseline)}
            | {f"{split}_{name}_gain_noise": self._noise(row, baseline)}
            | {"runs": " ".join(run.uri for run in row.runs.values())}
            for row, baseline in self._blocks()
        ]

    def markdown(self) -> str:
        columns, (split, name), titles = self._columns(), self._headline, self.report_type.OVERALL
        scores = [("val", name)] * (split == "test") + [(split, score) for score in titles]
        tables: dict[object, list[list[str]]] = {}
        names: dict[object, list[str]] = {}
        for row, baseline in self._blocks():
            labels = self._scored_labels(row)
            names.setdefault(labels, []).extend(uris.name(run.uri) for run in row.runs.values())
            gain, noise = self._gain(row, baseline), self._noise(row, baseline)
            verdict = "" if noise is None else f" ± {100 * noise:.1f}"
            verdict += ", within the noise" * (noise is not None and abs(gain or 0) <= noise)
            tables.setdefault(labels, []).append(
                [
                    *(_setting(row, key) for key in columns),
                    str(len(row.runs)),
                    f"{self._val_labels(row):,}",
                    *(_per_cent(*row.score(*score)) for score in scores),
                    "baseline"
                    if baseline is row
                    else ""
                    if gain is None
                    else f"{100 * gain:+.1f}{verdict}",
                ]
            )
        header = [
            *columns,
            "seeds",
            f"val {self.report_type.UNIT}",
            *(f"{of} {titles[score]}" for of, score in scores),
            "gain",
        ]
        gain_note = (
            f"The gain is in points of {split} {titles[name]}, over the supervised baseline above "
            "the row. Its ± is a 95 % interval, from resampling the labels and from the seeds."
            if any(line[-1] for lines in tables.values() for line in lines)
            else "A gain needs a run with --method supervised on the same data."
        )
        notes = [
            f"Scores are in %: the mean ± the sample standard deviation over the seeds. {gain_note}"
        ]
        if hidden := [key for key in self._differing() if key not in columns]:
            notes.append(f"The rows also differ in {', '.join(hidden)}.")
        if any(run.report.generated_data for row in self.rows for run in row.runs.values()):
            notes.append("Scores on GENERATED data say nothing about real imagery.")
        parts = [as_markdown(header, lines) for lines in tables.values()]
        if len(parts) > 1:
            titles_of = (literal(", ".join(runs)) for runs in names.values())
            parts = [
                f"Runs {title}:\n\n{part}" for title, part in zip(titles_of, parts, strict=True)
            ]
            notes.insert(0, "The tables are scored on different labels, and cannot be compared.")
        return "\n\n".join([*parts, "\n".join(notes)])


def _name_data(runs: Sequence[Run]) -> dict[str, str]:
    """Name each data set by its fingerprint, since one can be in several places."""
    names = {
        r.report.data_fingerprint: uris.name(r.settings.get("data", "generated")) for r in runs
    }
    taken = list(names.values())
    return {
        key: f"{name} ({key[:6]})" if taken.count(name) > 1 else name for key, name in names.items()
    }


def _setting(row: ComparisonRow, key: str) -> str:
    if key in row.settings:
        return literal(show(row.settings[key]))
    return "all" if key == "labels_per_class" else ""


def _per_cent(mean: float | None, deviation: float | None) -> str:
    spread = "" if deviation is None else f" ± {100 * deviation:.1f}"
    return "" if mean is None else f"{100 * mean:.1f}{spread}"
