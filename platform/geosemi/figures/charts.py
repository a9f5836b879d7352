"""The confusion matrix, and the curves of a run."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from geosemi.figures.canvas import DISTINCT_COLOURS, as_png, short
from geosemi.metrics.segmentation import Scores

_MOST_CLASSES_WITH_NUMBERS = 24
_CURVES = {
    "loss/": "Loss",
    "val_windows/": "Validation windows",
    "pseudo_labels_kept/": "Share of pseudo-labels kept",
}


@as_png
def draw_confusion(scores: Scores, split: str) -> Figure:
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
    axes.set_title(f"{split}: % of each true class\nOA {scores.oa:.1%}, mIoU {scores.miou:.1%}")
    if len(names) <= _MOST_CLASSES_WITH_NUMBERS:
        for row, column in np.argwhere(percent > 0.5):
            share = percent[row, column]
            colour = "white" if share > 55 else "black"
            axes.text(column, row, f"{share:.0f}", ha="center", va="center", color=colour)
    return figure


@as_png
def draw_curves(history: Sequence[tuple[int, Mapping[str, float]]]) -> Figure:
    keys = dict.fromkeys(key for _, values in reversed(history) for key in values)
    groups = {prefix: [key for key in keys if key.startswith(prefix)] for prefix in _CURVES}
    groups = {prefix: members for prefix, members in groups.items() if members}
    figure = Figure(figsize=(5 * len(groups), 4.6), layout="constrained")
    for axes, prefix in zip(figure.subplots(1, len(groups)), groups, strict=True):
        axes.set_prop_cycle(color=list(DISTINCT_COLOURS))
        for key in groups[prefix]:
            points = [(step, values[key]) for step, values in history if key in values]
            axes.plot(*zip(*points, strict=True), marker=".", label=short(key[len(prefix) :], 24))
        axes.set(title=_CURVES[prefix], xlabel="Step", ylim=(0, None))
        if len(groups[prefix]) <= len(DISTINCT_COLOURS):
            axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2, frameon=False)
    return figure
