"""The plots of a search, and a grid's curves."""

from collections.abc import Mapping, Sequence
from itertools import accumulate, cycle
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from geosemi.figures.canvas import DISTINCT_COLOURS, as_png, short

_COLUMNS = 3
_LINE = 0.04  # the height of a line of text, as a share of a plot's
_STYLES: dict[str, dict[str, Any]] = {
    "finished": {"marker": "o", "color": "tab:blue"},
    "pruned": {"marker": "v", "color": "darkgrey"},
    "failed": {"marker": "x", "color": "tab:red"},
    "best": {"marker": "*", "color": "tab:orange", "markersize": 14},
}


class Point(NamedTuple):
    number: int
    state: str
    values: Mapping[str, Any]
    scores: Sequence[tuple[int, float]]  # the best so far, by step


class Axis(NamedTuple):
    log: bool
    choices: Sequence[str]  # none for a range


class CurvePoint(NamedTuple):
    value: float | None  # None for a row without the setting, such as a baseline
    mean: float
    std: float


class Curves(NamedTuple):
    score: str
    lines: Mapping[str, Sequence[CurvePoint]]


def _scatter(axes: Axes, placed: Sequence[tuple[float, Point]]) -> None:
    """Plot the trials' scores, with failed trials on the lower edge."""
    for state, style in _STYLES.items():
        if not (members := [(x, point) for x, point in placed if point.state == state]):
            continue
        xs, failed = [x for x, _ in members], state == "failed"
        ys = [0.03 if failed else point.scores[-1][1] for _, point in members]
        on = axes.get_xaxis_transform() if failed else axes.transData
        label = "pruned, at its last score" if state == "pruned" else state
        axes.plot(xs, ys, linestyle="", label=label, transform=on, **style)
    axes.margins(0.08, 0.12)
    axes.grid(alpha=0.3)


def _add_legend(figure: Figure) -> None:
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=5, frameon=False)


def _label_ends(axes: Axes, points: Sequence[Point]) -> None:
    """Write each trial's number after its curve. Numbers that would overlap share a label."""
    low, high = axes.get_ylim()
    labels: list[tuple[int, float, list[str]]] = []
    for point in sorted(points, key=lambda point: point.scores[-1], reverse=True):
        step, score = point.scores[-1]
        if not labels or labels[-1][0] != step or labels[-1][1] - score > _LINE * (high - low):
            labels.append((step, score, []))
        labels[-1][2].append(str(point.number))
    for step, score, numbers in labels:
        axes.annotate(", ".join(numbers), (step, score), (8, -3), textcoords="offset points")


@as_png
def draw_parameters(points: Sequence[Point], swept: Mapping[str, Axis], score: str) -> Figure:
    columns, rows = min(len(swept), _COLUMNS), -(-len(swept) // _COLUMNS)
    figure = Figure(figsize=(2 + 3.6 * columns, 0.4 + 3.6 * rows), layout="constrained")
    for index, (key, axis) in enumerate(swept.items()):
        axes = figure.add_subplot(rows, columns, index + 1, sharey=next(iter(figure.axes), None))
        axes.set(xlabel=key, ylabel="" if index % columns else score)
        values = [(point.values[key], point) for point in points if key in point.values]
        if axis.choices:
            values = [(axis.choices.index(value), point) for value, point in values]
            axes.set_xticks(range(len(axis.choices)), [short(c, 18) for c in axis.choices])
        elif axis.log:
            axes.set_xscale("log")
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axes.xaxis.set_minor_formatter(NullFormatter())
        _scatter(axes, values)
    _add_legend(figure)
    return figure


@as_png
def draw_history(points: Sequence[Point], score: str) -> Figure:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    by_trial, by_step = figure.subplots(1, 2)
    _scatter(by_trial, [(point.number, point) for point in points])
    finished = [point for point in points if point.state in ("finished", "best")]
    best = list(accumulate((point.scores[-1][1] for point in finished), max))
    numbers = [*(point.number for point in finished), points[-1].number]
    by_trial.step(numbers, [*best, best[-1]], "k:", where="post", zorder=1, label="best so far")
    by_trial.set(xlabel="Trial", ylabel=score, title="The search")
    by_trial.xaxis.set_major_locator(MaxNLocator(integer=True))
    scored = [point for point in points if point.scores]
    for point in scored:
        style = _STYLES[point.state] | {"markevery": [-1], "zorder": 2 + (point.state == "best")}
        by_step.plot(*zip(*point.scores, strict=True), **style)
    by_step.set(xlabel="Step", title="Each trial's best so far")
    by_step.margins(0.12, 0.08)
    _label_ends(by_step, scored)
    by_step.grid(alpha=0.3)
    _add_legend(figure)
    return figure


@as_png
def draw_importances(shares: Mapping[str, float], trials: int) -> Figure:
    figure = Figure(figsize=(6, 1.6 + 0.4 * len(shares)), layout="constrained")
    axes = figure.subplots()
    axes.bar_label(axes.barh(list(shares), list(shares.values())), fmt="{:.0%}", padding=3)
    axes.invert_yaxis()
    axes.set(title=f"Importance, estimated from {trials} trials", xlim=(0, 1.1))
    axes.set_xlabel("Share of the variance of the score (fANOVA)")
    if not shares:
        axes.set_yticks([])
        axes.text(0.5, 0.5, "The scores do not vary.", ha="center", transform=axes.transAxes)
    return figure


@as_png
def draw_grid_curves(key: str, curves: Curves) -> Figure:
    figure = Figure(figsize=(7, 4.2 + 0.1 * len(curves.lines)), layout="constrained")
    axes, values = figure.subplots(), set[float]()
    for (label, points), colour in zip(curves.lines.items(), cycle(DISTINCT_COLOURS), strict=False):
        if placed := sorted(point for point in points if point.value is not None):
            xs, means, stds = zip(*placed, strict=True)
            axes.errorbar(xs, means, stds, marker="o", capsize=3, color=colour, label=label)
            values.update(xs)
        for point in (point for point in points if point.value is None):
            axes.axhline(point.mean, color=colour, linestyle="--", label=f"{label}: no {key}")
    if max(values) > 20 * min(values) > 0:
        axes.set_xscale("log")
    axes.set_xticks(sorted(values), [f"{value:g}" for value in sorted(values)])
    axes.minorticks_off()
    axes.set(xlabel=key, ylabel=curves.score, title="Mean and standard deviation over the seeds")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure
