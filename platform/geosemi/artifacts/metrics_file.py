"""What metrics.json holds for either task, and how it is shown."""

from typing import Any, ClassVar, Generic, TypeVar

from datasets_ingest.schema.legend import metric_name
from datasets_ingest.storage.documents import Document, stated_format
from geosemi.metrics.classification import PatchScores
from geosemi.metrics.segmentation import Scores

METRICS = "metrics.json"
SCORED_MODEL = "scored-model"  # the folder of the model before a refit

SplitScores = TypeVar("SplitScores", Scores, PatchScores)


class Report(Document, Generic[SplitScores]):
    BY_CLASS: ClassVar[tuple[str, str]]  # a field, and its title
    OVERALL: ClassVar[dict[str, str]]
    UNIT: ClassVar[str]  # the field that counts a split's labels

    model_step: int
    data_fingerprint: str
    generated_data: bool
    val: SplitScores | None
    test: SplitScores | None  # None where there are no test labels on unseen ground
    warnings: tuple[str, ...] = ()

    @property
    def splits(self) -> dict[str, SplitScores]:
        return {name: scores for name, scores in (("val", self.val), ("test", self.test)) if scores}

    def table(self) -> str:
        if not self.splits:
            return "\n".join(self.notes())
        splits, (field, title) = self.splits.values(), self.BY_CLASS
        rows = {
            f"{title}, {name}": [getattr(scores.per_class[name], field) for scores in splits]
            for name in next(iter(splits)).per_class
        } | self._overall()
        lines: list[str] = ["".join(f"{split:>8}" for split in self.splits)]
        for name, values in rows.items():
            lines.append(
                "".join(f"{'-' if v is None else f'{v:.3f}':>8}" for v in values) + f"  {name}"
            )
        for split, scores in self.splits.items():
            if scores.intervals:
                key, (low, high) = next(iter(scores.intervals.overall.items()))
                lines.append(
                    f"The {split} {self.OVERALL[key]} has a 95 % interval of {low:.3f} to "
                    f"{high:.3f}."
                )
            if absent := [n for n, c in scores.per_class.items() if getattr(c, field) is None]:
                lines.append(
                    f"The {split} scores do not cover these classes, which have no label there: "
                    f"{', '.join(absent)}."
                )
        return "\n".join([*lines, *self.notes()])

    def _overall(self) -> dict[str, list[float | None]]:
        splits = self.splits.values()
        return {title: [getattr(s, field) for s in splits] for field, title in self.OVERALL.items()}

    def notes(self) -> list[str]:
        if self.test:
            return []
        if self.val:
            return ["There is no test score. Validation chose the model, so its scores flatter it."]
        return [
            "There is no score, since the model has seen all of the labelled ground. To measure "
            "its maps, assess a random sample of them."
        ]

    def tracked(self) -> dict[str, float]:
        values: dict[str, float] = {}
        by_class, _ = self.BY_CLASS
        for split, scores in self.splits.items():
            overall = scores.model_dump(include=set(self.OVERALL), exclude_none=True)
            values |= {f"{split}/{field}": value for field, value in overall.items()}
            for key, ends in scores.intervals.overall.items() if scores.intervals else ():
                values |= {
                    f"{split}_interval/{key}_{end}": x
                    for end, x in zip(("low", "high"), ends, strict=True)
                }
            for name, of_class in scores.per_class.items():
                if (value := getattr(of_class, by_class)) is not None:
                    values[f"{split}_{by_class}/{metric_name(of_class.value, name)}"] = value
        return values


class Metrics(Report[Scores]):
    FORMAT: ClassVar[str] = "geosemi-metrics"
    VERSION: ClassVar[int] = 5
    BY_CLASS: ClassVar[tuple[str, str]] = ("iou", "IoU")
    OVERALL: ClassVar[dict[str, str]] = {"oa": "OA", "miou": "mIoU"}
    UNIT: ClassVar[str] = "pixels"

    fold_miou: tuple[float, ...] = ()  # of a cross-validation, whose folds together are `val`
    refit: bool = False  # whether the saved model was then trained again, on all labels
    baselines: dict[str, dict[str, Scores]] = {}  # by method, then by split  # noqa: RUF012

    def _overall(self) -> dict[str, list[float | None]]:
        return super()._overall() | {
            f"mIoU of --method {method}, for comparison": [of[split].miou for split in self.splits]
            for method, of in self.baselines.items()
        }

    def tracked(self) -> dict[str, float]:
        return super().tracked() | {
            f"{method}_{split}/{field}": getattr(scores, field)
            for method, splits in self.baselines.items()
            for split, scores in splits.items()
            for field in self.OVERALL
        }

    def notes(self) -> list[str]:
        if self.refit and self.splits:
            refit = (
                f"The scores and figures are those of {SCORED_MODEL}/, which did not see the "
                "held-out labels. The saved model and its maps come from a second training, on "
                "all labels."
            )
            return [*super().notes(), refit]
        if not self.fold_miou:
            return super().notes()
        return [
            f"val is a {len(self.fold_miou)}-fold cross-validation: each label is scored by a "
            f"model that did not see it. The folds' mIoU is {min(self.fold_miou):.3f} to "
            f"{max(self.fold_miou):.3f}. The saved model was trained on all of the folds."
        ]


class PatchMetrics(Report[PatchScores]):
    FORMAT: ClassVar[str] = "geosemi-patch-metrics"
    VERSION: ClassVar[int] = 4
    BY_CLASS: ClassVar[tuple[str, str]] = ("recall", "Recall")
    OVERALL: ClassVar[dict[str, str]] = {
        "oa": "OA",
        "mean_recall": "Mean recall",
        "ece": "ECE",
        "ece_scaled": "ECE after temperature scaling",
    }
    UNIT: ClassVar[str] = "patches"

    temperature: float
    training_labels: int


def read_report(uri: str) -> Report[Any]:
    return (PatchMetrics if stated_format(uri) == PatchMetrics.FORMAT else Metrics).read(uri)
