"""The confusion matrix, calibration, histograms of scores, and the curves of a run."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from geosemi.figures.canvas import DISTINCT_COLOURS, as_png, short
from geosemi.metrics.classification import BINS, Floats, PatchScores
from geosemi.metrics.segmentation import Scores

_MOST_CLASSES_WITH_NUMBERS = 24
_CURVES = {
    "loss/": "Loss",
    "val_windows/": "Validation windows",
    "val_patches/": "Validation patches",
    "pseudo_labels_kept/": "Share of pseudo-labels kept",
}


@as_png
def draw_confusion(scores: Scores | PatchScores, split: str) -> Figure:
    counts = np.array(scores.confusion)
    percent = 100 * counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    names = [short(name, 30) for name in scores.per_class]
    side = min(4 + 0.35 * len(names), 20)
    figure = Figure(figsize=(side + 0.5, side), layout="constrained")
    axes = figure.subplots()
    axes.imshow(percent, cmap="Blues", vmin=0, vmax=100)
    axes.set_xticks(range(len(names)), names, rotation=45, ha="right", rotation_mode="anchor")
    axes.set_yticks(range(len(names)), names)
    axes.set(xlabel="Predicted", ylabel="True")
    miou = f", mIoU {scores.miou:.1%}" if isinstance(scores, Scores) else ""
    axes.set_title(f"{split}: % of each true class\nOA {scores.oa:.1%}{miou}")
    if len(names) <= _MOST_CLASSES_WITH_NUMBERS:
        for row, column in np.argwhere(percent > 0.5):
            share = percent[row, column]
            colour = "white" if share > 55 else "black"
            axes.text(column, row, f"{share:.0f}", ha="center", va="center", color=colour)
    return figure


@as_png
def draw_calibration(scores: PatchScores, split: str) -> Figure:
    bins, figure = scores.calibration, Figure(figsize=(4.8, 5.8), layout="constrained")
    curve, counts = figure.subplots(2, sharex=True, height_ratios=(4, 1))
    curve.plot((0, 1), (0, 1), "--", color="grey", label="calibrated")
    curve.plot([b.confidence for b in bins], [b.accuracy for b in bins], "o-", label="this model")
    curve.set(title=f"{split}: ECE {scores.ece:.1%}", ylabel="Accuracy", xlim=(0, 1))
    curve.legend(frameon=False)
    counts.bar([b.start for b in bins], [b.patches for b in bins], 0.95 / BINS, align="edge")
    counts.set(xlabel="Confidence", ylabel="Patches")
    return figure


@as_png
def draw_histograms(scores: Mapping[str, Sequence[tuple[str, Floats]]]) -> Figure:
    """Draw a panel for each kind of score, with a histogram for each named set."""
    figure = Figure(figsize=(5 * len(scores), 4.6), layout="constrained")
    grid = figure.subplots(1, len(scores), squeeze=False)[0]
    for axes, (title, sets) in zip(grid, scores.items(), strict=True):
        tails = np.array([np.quantile(values, (0.01, 0.99)) for _, values in sets])
        edges = np.histogram_bin_edges(tails, 60)
        for name, values in sets:
            shares = np.histogram(values.clip(edges[0], edges[-1]), edges)[0] / len(values)
            axes.stairs(shares, edges, label=name, fill=True, alpha=0.5)
        axes.set(title=title, xlabel="Higher is more familiar", ylabel="Share of the patches")
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), frameon=False)
    return figure


@as_png
def draw_curves(history: Sequence[tuple[int, Mapping[str, float]]]) -> Figure:
    keys = dict.fromkeys(key for _, values in reversed(history) for key in values)
    groups = {prefix: [key for key in keys if key.startswith(prefix)] for prefix in _CURVES}
    groups = {prefix: members for prefix, members in groups.items() if members}
    figure = Figure(figsize=(5 * len(groups), 4.6), layout="constrained")
    grid = figure.subplots(1, len(groups), squeeze=False)[0]
    for axes, prefix in zip(grid, groups, strict=True):
        axes.set_prop_cycle(color=list(DISTINCT_COLOURS))
        for key in groups[prefix]:
            points = [(step, values[key]) for step, values in history if key in values]
            axes.plot(*zip(*points, strict=True), marker=".", label=short(key[len(prefix) :], 24))
        axes.set(title=_CURVES[prefix], xlabel="Step")
        axes.set_ylim(bottom=min(0, axes.dataLim.ymin))
        if len(groups[prefix]) <= len(DISTINCT_COLOURS):
            axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2, frameon=False)
    return figure
