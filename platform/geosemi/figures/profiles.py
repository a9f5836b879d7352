"""The classes' profiles over time or bands, and the importance of layers and dates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from numpy.typing import NDArray

from datasets_ingest.schema.legend import LandClass
from datasets_ingest.schema.manifest import Bands, Profile
from geosemi.figures.canvas import as_png, short

_MOST_PANELS, _MOST_TICKS, _MOST_SHADED = 24, 16, 6


def _along(axes: Any, bands: Bands, profile: Profile) -> Any:
    """Label the horizontal axis, and return each band's place on it."""
    if (made := bands.composition) and profile.ticks == made.steps and not made.has_periods:
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=False))
        return np.array(made.steps, "datetime64[D]")
    places, every = np.arange(len(profile.ticks)), -(-len(profile.ticks) // _MOST_TICKS)
    names = [short(tick, 16) for tick in profile.ticks[::every]]
    axes.set_xticks(places[::every], names, rotation=45, ha="right", rotation_mode="anchor")
    return places


@as_png
def draw_profiles(bands: Bands, values: Mapping[LandClass, NDArray[Any]]) -> Figure:
    """Draw the median and the quartiles of each class's `values` (pixels, bands)."""
    profiles = bands.profiles[:_MOST_PANELS]
    columns = min(len(profiles), 2 if len(profiles) < 5 else 3)
    rows = -(-len(profiles) // columns)
    figure = Figure(figsize=(10, 1 + rows * (4 - 0.5 * columns)), layout="constrained")
    for number, profile in enumerate(profiles, 1):
        axes = figure.add_subplot(rows, columns, number, title=short(profile.name))
        places = _along(axes, bands, profile)
        for at, (each, own) in enumerate(values.items()):
            low, middle, high = np.percentile(own[:, profile.positions], (25, 50, 75), axis=0)
            if len(places) == 1:
                axes.errorbar(at, middle, [middle - low, high - middle], fmt="o", color=each.colour)
                continue
            axes.plot(places, middle, color=each.colour)
            if len(values) <= _MOST_SHADED:
                axes.fill_between(places, low, high, color=each.colour, alpha=0.15, linewidth=0)
    keys = [axes.plot([], [], color=each.colour)[0] for each in values]
    names = [short(each.name, 24) for each in values]
    figure.legend(keys, names, loc="outside lower center", ncols=5, frameon=False)
    return figure


@as_png
def draw_importance(bands: Bands, shares: NDArray[Any]) -> Figure:
    """`shares` are each band's. Those of a series are summed by layer, and by date."""
    figure, profiles = Figure(figsize=(10, 3.4), layout="constrained"), bands.profiles
    if is_series := bool(bands.composition and bands.composition.steps):
        axes = figure.add_subplot(1, 2, 2, title="By date")
        dated = [shares[p.positions] for p in profiles if p.ticks == profiles[0].ticks]
        places = _along(axes, bands, profiles[0])
        axes.vlines(places, 0, 100 * np.sum(dated, axis=0), linewidth=min(8, 150 / len(places)))
        axes.set_ylim(bottom=0)
        shares = np.array([shares[profile.positions].sum() for profile in profiles])
    names = tuple(profile.name for profile in profiles) if is_series else bands.names
    title = "By layer" if is_series else "By band"
    axes = figure.add_subplot(1, 1 + is_series, 1, title=title, ylabel="Importance, %")
    axes.bar(_along(axes, bands, Profile("", [], names)), 100 * shares)
    return figure
