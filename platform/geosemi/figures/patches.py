"""Patches in rows, and a scene beside its patch-wise maps."""

import io
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import image
from matplotlib.figure import Figure
from numpy.typing import NDArray

from datasets_ingest.schema.legend import Legend
from geosemi.figures.canvas import as_png, short
from geosemi.figures.panels import add_legend, colour_table

EXAMPLES = 8  # in a row
_MOST_ROWS = 48
_LARGEST_GRID = 1024  # pixels

RgbImage = NDArray[np.uint8]  # (H, W, 3)


def draw_grid(pictures: NDArray[np.uint8]) -> bytes:
    """Draw the first of (N, H, W, 3) in a square, pixel for pixel, with white lines between."""
    count = max(1, min(math.isqrt(len(pictures)), _LARGEST_GRID // pictures.shape[1]))
    framed = np.pad(pictures[: count**2], ((0, 0), (1, 1), (1, 1), (0, 0)), constant_values=255)
    grid = np.vstack([np.hstack(list(row)) for row in np.split(framed, count)])
    image.imsave(file := io.BytesIO(), grid, format="png")
    return file.getvalue()


@as_png
def draw_rows(
    title: str, rows: Sequence[tuple[str, Sequence[RgbImage]]], notes: Mapping[tuple[int, int], str]
) -> Figure:
    """Draw named rows of pictures. `notes` go under the pictures, by (row, column)."""
    rows = rows[:_MOST_ROWS]
    columns = max(1, *(len(pictures) for _, pictures in rows))
    size = (max(6, 2 + 0.9 * columns), 0.6 + (1.05 if notes else 0.9) * len(rows))
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(title)
    grid = figure.subplots(len(rows), columns, squeeze=False)
    for axes in grid.flat:
        axes.set(xticks=[], yticks=[], frame_on=False)
    for row, (name, pictures) in enumerate(rows):
        grid[row, 0].set_ylabel(short(name, 24), rotation=0, ha="right", va="center")
        for column, picture in enumerate(pictures):
            grid[row, column].imshow(picture, interpolation="nearest")
            if note := notes.get((row, column)):
                grid[row, column].set_xlabel(short(note, 16), fontsize=6, labelpad=1)
    return figure


@as_png
def draw_scene(
    name: str,
    picture: RgbImage,
    classes: NDArray[np.uint8],
    log_p: NDArray[Any] | None,
    legend: Legend,
) -> Figure:
    shown = {short(name): picture, "Land cover": colour_table(legend)[classes]}
    if log_p is not None:
        shown["log p(x): low is unfamiliar"] = log_p
    figure = Figure(figsize=(4.2 * len(shown), 4.4), layout="constrained")
    for axes, (title, values) in zip(figure.subplots(1, len(shown)), shown.items(), strict=True):
        drawn = axes.imshow(values, interpolation="nearest")
        axes.set(title=title, xticks=[], yticks=[])
        if values is log_p:
            figure.colorbar(drawn, shrink=0.7)
    add_legend(figure, legend, "nodata")
    return figure
