"""Samples the ground that both dates show, and finds the shift between them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from datasets_ingest.errors import GeosemiError, notify, refuse, warn
from datasets_ingest.schema.geometry import Box
from geosemi.changes.pair import Pair, PairReader, Planes

_SIDE, _WINDOWS, _MOST_TRIED = 128, 48, 600
_FEWEST_PIXELS = 100
_LEAST_SHIFT, _WHOLE, _MOST_SPREAD = 0.5, 0.15, 1.5  # pixels
_SURE_PEAK = 6  # standard deviations of the correlation
_LARGE_SIDE, _FAR_WINDOWS = 512, 4


class Window(NamedTuple):
    box: Box
    before: Planes
    after: Planes
    valid: NDArray[np.bool_]


def survey(reader: PairReader, pair: Pair, side: int = _SIDE, most: int = _WINDOWS) -> list[Window]:
    """Read random windows of the common ground: all of it, if it is small."""
    edges = np.array([place for _, place in pair.after])
    ground = Box(*edges[:, :2].min(axis=0).tolist(), *edges[:, 2:].max(axis=0).tolist())
    ground = ground.clip(reader.box)
    even = [-(-n // -(-n // side)) for n in (max(1, ground.height), max(1, ground.width))]
    boxes, found = [*ground.cut(*even)], list[Window]()
    for number in np.random.default_rng(0).permutation(len(boxes))[:_MOST_TRIED].tolist():
        if (window := Window(boxes[number], *reader.dates(boxes[number]))).valid.any():
            found.append(window)
        if len(found) == most:
            break
    if sum(window.valid.sum() for window in found) < _FEWEST_PIXELS:
        raise GeosemiError(
            f"{' and '.join(pair.uris)} show next to no ground in common. Check their clouds and "
            "their nodata."
        )
    return found


def aligned(pair: Pair, insists: bool | None) -> tuple[Pair, list[Window]]:
    """Shift the second date onto the first, or raise if no one shift does that.

    Also return a survey of the pair as it then is.
    """
    with pair.open() as reader:
        shifts = _shifts(windows := survey(reader, pair))
        if 4 * len(shifts) <= len(windows):  # a larger shift shows only in larger windows
            far = _shifts(survey(reader, pair, _LARGE_SIDE, _FAR_WINDOWS))
            shifts = far if len(far) else shifts
    names = " and ".join(pair.uris)
    fix = "Co-register them first, such as with QGIS's georeferencer or AROSICS."
    if not len(shifts):
        cause = f"{names} have no structure in common, so they may be far out of register."
        warn(refuse(cause, fix, "--allow-mismatch", insists))
        return pair, windows
    shift = np.median(shifts, axis=0)
    if (spread := np.quantile(np.abs(shifts - shift).max(axis=1), 0.75)) > _MOST_SPREAD:
        cause = f"{names} are out of register by amounts that differ by {spread:.1f} px."
        warn(refuse(cause, fix, "--allow-mismatch", insists))
    if np.abs(shift).max() < _LEAST_SHIFT:
        return pair, windows
    down, across = np.where(abs(shift - shift.round()) < _WHOLE, shift.round(), shift).tolist()
    notify(f"{pair.uris[1]} is off by {down:.1f} rows and {across:.1f} columns, and is aligned.")
    pair = pair._replace(shift=(down, across))
    with pair.open() as reader:
        return pair, survey(reader, pair)


def _shifts(windows: list[Window]) -> NDArray[np.float64]:
    found = [shift for window in windows if (shift := _shift(window)) is not None]
    return np.array(found).reshape(-1, 2)


def _edges(planes: Planes, valid: NDArray[np.bool_]) -> NDArray[np.float32]:
    """Edges stay where they are when the seasons change the contrast across them."""
    spread = planes[:, valid].std(axis=1).clip(1e-9)[:, None, None]
    down, across = np.gradient(np.nan_to_num(planes / spread), axis=(1, 2))
    inner = ndimage.binary_erosion(valid, border_value=1)  # a cloud's edge is none of the ground
    strength = np.sqrt(np.sqrt((down**2 + across**2).sum(axis=0)))
    return np.where(inner, strength - strength[inner].mean(), 0) if inner.any() else 0 * strength


def _shift(window: Window) -> NDArray[np.float64] | None:
    """Find one window's shift by phase correlation. None unless its peak stands out."""
    if min(shape := window.valid.shape) < 8:
        return None
    taper = np.outer(*map(np.hanning, shape)) ** 0.5
    first, second = (np.fft.rfft2(_edges(p, window.valid) * taper) for p in window[1:3])
    cross = second * first.conj()
    surface = np.fft.irfft2(cross / np.abs(cross).clip(1e-12) ** 0.75, shape)
    peak = np.array(np.unravel_index(surface.argmax(), shape))
    if surface.max() <= _SURE_PEAK * surface.std():
        return None
    near = np.roll(surface, tuple(1 - peak), (0, 1))[:3, :3].clip(0)
    fraction = [(line[2] - line[0]) / line.sum() for line in (near[:, 1], near[1])]
    half = np.array(shape) // 2
    return np.asarray((peak + half) % shape - half + fraction, float)
