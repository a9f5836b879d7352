"""Pictures of a t-SNE plane. They have no words: the report sets those as text."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from geosemi.figures.canvas import as_png

_BLUE, _GREY = "#1F5FA8", "#C8C8C8"
_MOSAIC_CELLS = 30


def _plane(points: NDArray[Any], extent: float) -> tuple[Figure, Axes, float]:
    """Draw every point in grey, and return the figure, its axes and the size of a dot."""
    figure = Figure(figsize=(2.4, 2.4))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-extent, extent), ylim=(-extent, extent))
    axes.axis("off")
    size = float(np.clip(8000 / len(points), 1, 14))
    axes.scatter(points[:, 0], points[:, 1], s=size, c=_GREY, linewidths=0)
    return figure, axes, size


@as_png
def draw_group(
    points: NDArray[Any],
    members: NDArray[np.bool_],
    surface: NDArray[np.bool_] | None,
    extent: float,
) -> Figure:
    figure, axes, size = _plane(points, extent)
    if surface is not None and surface.any():
        steps = np.linspace(-extent, extent, len(surface))
        axes.contourf(steps, steps, surface, levels=[0.5, 1], colors=[_BLUE], alpha=0.2)
    axes.scatter(points[members, 0], points[members, 1], s=size, c=_BLUE, linewidths=0)
    return figure


@as_png
def draw_shares(points: NDArray[Any], shares: NDArray[Any], extent: float) -> Figure:
    """Draw each point darker for a higher fraction of the class, with the darkest on top."""
    figure, axes, size = _plane(points, extent)
    shown = np.flatnonzero(shares > 0)
    shown = shown[shares[shown].argsort()]
    colours: dict[str, Any] = {"c": shares[shown], "cmap": "YlOrRd", "vmin": -0.2, "vmax": 1}
    axes.scatter(points[shown, 0], points[shown, 1], s=1.5 * size, linewidths=0, **colours)
    return figure


@as_png
def draw_mosaic(points: NDArray[Any], thumbnails: NDArray[np.uint8]) -> Figure:
    """Draw one window in each cell of the plane."""
    side = thumbnails.shape[1]
    cells = ((points * (1, -1) + 1) / 2 * _MOSAIC_CELLS).astype(int).clip(0, _MOSAIC_CELLS - 1)
    picture = np.full((_MOSAIC_CELLS, _MOSAIC_CELLS, side, side, 3), 255, np.uint8)
    picture[cells[:, 1], cells[:, 0]] = thumbnails
    figure = Figure(figsize=(_MOSAIC_CELLS * side / 120,) * 2)
    figure.figimage(picture.swapaxes(1, 2).reshape(_MOSAIC_CELLS * side, -1, 3))
    return figure
