"""A run's findings in plain words, and its report.html."""

from typing import Any

import numpy as np

from datasets_ingest.schema.legend import Legend
from datasets_ingest.storage import uris
from geosemi.artifacts.metrics_file import Metrics, Report
from geosemi.figures.panels import VIEWER_LAYERS, viewer_picture
from geosemi.metrics.estimators import Estimate
from geosemi.metrics.intervals import FEWEST_BLOCKS
from geosemi.reports.pages import REPORT, render, with_interval

_WEAK, _FEW_LABELS = 0.5, 10
_CONFUSED, _MOST_PAIRS = 0.15, 5


def _estimate(value: float | None, interval: tuple[float, float] | None) -> Estimate:
    low, high = interval or (None, None)
    return Estimate(estimate=value, low=low, high=high)


def _overall(metrics: Report[Any], scores: Any) -> dict[str, Estimate]:
    known = scores.intervals.overall if scores.intervals else {}
    return {
        title: _estimate(getattr(scores, k), known.get(k)) for k, title in metrics.OVERALL.items()
    }


def _per_class(metrics: Report[Any], scores: Any) -> dict[str, Estimate]:
    known = scores.intervals.per_class if scores.intervals else [None] * len(scores.per_class)
    pairs = zip(scores.per_class.items(), known, strict=True)
    return {name: _estimate(getattr(c, metrics.BY_CLASS[0]), i) for (name, c), i in pairs}


def list_findings(metrics: Report[Any]) -> list[str]:
    """Say how good the model is on the test split, or else on validation, and where it fails."""
    if not metrics.splits:
        return metrics.notes()
    split, scores = list(metrics.splits.items())[-1]
    headline = "mIoU" if isinstance(metrics, Metrics) else "OA"
    findings = [
        f"The {split} {headline} is {with_interval(_overall(metrics, scores)[headline])} %."
    ]
    if scores.intervals:
        units = "sites or blocks" if isinstance(metrics, Metrics) else "groups of patches"
        findings[0] += (
            f" The 95 % interval is from the spread over {scores.intervals.blocks} {units}."
        )
    else:
        findings[0] += f" An interval needs labels in {FEWEST_BLOCKS} separate places."
    if metrics.generated_data:
        findings.append("The data is generated, so the scores say nothing about real imagery.")
    for method, of in metrics.baselines.items() if isinstance(metrics, Metrics) else ():
        findings.append(f"--method {method} has {100 * of[split].miou:.1f} % on the same labels.")
    by_class = {name: found.estimate for name, found in _per_class(metrics, scores).items()}
    weak = sorted((v, name) for name, v in by_class.items() if v is not None and v < _WEAK)
    if weak:
        listed = ", ".join(f"{name} ({100 * value:.0f} %)" for value, name in weak)
        findings.append(f"Weak, by their {metrics.BY_CLASS[1]}: {listed}.")
    counts, names = np.array(scores.confusion), list(by_class)
    if scarce := [
        f"{name} ({n})"
        for name, n in zip(names, counts.sum(axis=1), strict=True)
        if 0 < n < _FEW_LABELS
    ]:
        findings.append(f"Too few {split} labels for a reliable score: {', '.join(scarce)}.")
    counts *= counts.sum(axis=1, keepdims=True) >= _FEW_LABELS
    shares = counts / counts.sum(axis=1, keepdims=True).clip(1) * (1 - np.eye(len(names)))
    for true, taken in np.transpose(
        np.unravel_index(np.argsort(-shares, None)[:_MOST_PAIRS], shares.shape)
    ):
        if shares[true, taken] >= _CONFUSED:
            findings.append(
                f"{100 * shares[true, taken]:.0f} % of {names[true]} is taken for {names[taken]}."
            )
    if absent := [name for name, value in by_class.items() if value is None]:
        findings.append(f"No {split} label, and so no score, covers: {', '.join(absent)}.")
    return findings + metrics.notes()


def is_our_page(uri: str) -> bool:
    return b'<ul class="legend">' in (page := uris.read_bytes(uri)) and b'content="geosemi"' in page


def write_report(out: str, metrics: Report[Any], legend: Legend, title: str) -> None:
    """Build the page from the scores, and the figures in `out`."""
    split, scores = [("", None), *metrics.splits.items()][-1]
    files = uris.list_files(uris.join(out, "figures"))

    def picture(name: str) -> bytes | None:
        return uris.read_bytes(files[name].uri) if name in files else None

    examples: list[dict[str, bytes | None]] = []
    while picture(viewer_picture(len(examples), VIEWER_LAYERS[0])):
        examples.append({n: picture(viewer_picture(len(examples), n)) for n in VIEWER_LAYERS})
    counts = np.array(scores.confusion if scores else [[0]])
    page = render(
        "run.html",
        title=title,
        findings=list_findings(metrics),
        warnings=metrics.warnings,
        split=split,
        overall={name: _overall(metrics, of_split) for name, of_split in metrics.splits.items()},
        per_class={
            name: _per_class(metrics, of_split) for name, of_split in metrics.splits.items()
        },
        by_class=metrics.BY_CLASS[1],
        legend=legend,
        shares=(counts / counts.sum(axis=1, keepdims=True).clip(1)).tolist(),
        examples=examples,
        patches=picture(f"examples_{split}.png"),
        profiles=picture("profiles.png"),
        importance=picture("importance.png"),
        curves=picture("curves.png"),
    )
    uris.write_bytes(uris.join(out, REPORT), page)
