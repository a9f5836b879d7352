"""Image, truth, prediction and any auxiliary output side by side, with a legend."""

import io
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from numpy.typing import NDArray
from PIL import Image
from scipy.ndimage import minimum_filter

from datasets_ingest.schema.legend import NODATA, UNLABELLED, Legend
from datasets_ingest.schema.manifest import Bands
from geosemi.figures.canvas import DISTINCT_COLOURS, as_png, short

VIEWER_LAYERS = ("image", "prediction", "truth")
_SPARSE = 0.01
_LEGEND_COLUMNS = 3
_LEGEND_ENTRIES = 60


class Panel(NamedTuple):
    name: str
    pixels: NDArray[Any]  # (C, H, W)
    truth: NDArray[np.uint8]
    predicted: NDArray[np.uint8]
    extra: Mapping[str, NDArray[Any]] = {}  # by title: pixels (C, H, W), or cluster numbers (H, W)


def _visible(pixels: NDArray[Any], truth: NDArray[np.uint8], bands: Bands) -> NDArray[Any]:
    """Render as (H, W, 3) in 0..1: true colour if the names allow, else the first three bands."""
    valid = (truth != NODATA)[..., None]
    if pixels.ndim == 2:
        return np.where(valid, DISTINCT_COLOURS[pixels % len(DISTINCT_COLOURS)], 1)
    shown = bands.view if len(bands.names) > 2 else [0] * 3
    image = np.where(valid, np.moveaxis(pixels[shown], 0, -1), np.nan)
    if bands.dtype == "uint8":
        image = image / 255
    else:
        mean, std = np.take(bands.mean, shown), np.take(bands.std, shown)
        image = 0.45 + (image - mean) / (5 * np.maximum(std, 1e-12))
    return np.nan_to_num(image, nan=1).clip(0, 1)


def _enlarged(truth: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """Widen sparse labels, since a single pixel would not show."""
    if (truth < UNLABELLED).mean() > _SPARSE:
        return truth
    return np.asarray(
        np.where(
            truth < UNLABELLED, truth, minimum_filter(truth, 1 + 2 * (max(truth.shape) // 120))
        )
    )


def colour_table(legend: Legend) -> NDArray[np.uint8]:
    """Return the lookup table from class index to RGB, with white for the rest."""
    colours = np.full((NODATA + 1, 3), 255, np.uint8)
    colours[: len(legend.classes)] = [land_class.rgb for land_class in legend.classes]
    return colours


def add_legend(figure: Figure, legend: Legend, white: str) -> None:
    """Add a legend below the figure, which grows to make room."""
    entries = [(short(c.name, 44), c.colour) for c in legend.classes[:_LEGEND_ENTRIES]]
    entries.append((white, "white"))
    figure.set_figheight(figure.get_figheight() + 0.2 * -(-len(entries) // _LEGEND_COLUMNS))
    figure.legend(
        [Patch(facecolor=colour, edgecolor="grey") for _, colour in entries],
        [name for name, _ in entries],
        loc="outside lower center",
        ncols=_LEGEND_COLUMNS,
        frameon=False,
    )


def viewer_picture(number: int, layer: str) -> str:
    return f"viewer/{number + 1}_{layer}.png"


def draw_layers(panel: Panel, legend: Legend, bands: Bands) -> dict[str, bytes]:
    """Render a panel's layers pixel for pixel, for the report's viewer."""
    colours, image = colour_table(legend), 255 * _visible(panel.pixels, panel.truth, bands)
    pictures = image.astype(np.uint8), colours[panel.predicted], colours[_enlarged(panel.truth)]
    files = {layer: io.BytesIO() for layer in VIEWER_LAYERS}
    for file, picture in zip(files.values(), pictures, strict=True):
        Image.fromarray(picture).save(file, "png")
    return {layer: file.getvalue() for layer, file in files.items()}


@as_png
def draw_panels(panels: Sequence[Panel], legend: Legend, bands: Bands) -> Figure:
    colours, height = colour_table(legend), 3 * len(panels) + 0.4
    titles = ("Image", "Truth", "Prediction", *panels[0].extra)
    figure = Figure(figsize=(3.1 * len(titles), height), layout="constrained")
    grid = figure.subplots(len(panels), len(titles), squeeze=False)
    for row, panel in zip(grid, panels, strict=True):
        image, *extra = (
            _visible(pixels, panel.truth, bands) for pixels in (panel.pixels, *panel.extra.values())
        )
        pictures = (image, colours[_enlarged(panel.truth)], colours[panel.predicted], *extra)
        for axes, picture in zip(row, pictures, strict=True):
            axes.imshow(picture, interpolation="nearest")
            axes.set(xticks=[], yticks=[])
        row[0].set_ylabel(short(panel.name, 40))
    for axes, title in zip(grid[0], titles, strict=True):
        axes.set_title(title)
    add_legend(figure, legend, "not labelled, or nodata")
    return figure
