"""Masks that show their classes as colours: which colours they have, and what each one means."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from rasterio.enums import ColorInterp

from datasets_ingest.errors import GeosemiError
from datasets_ingest.labels.soft_edges import solid_values
from datasets_ingest.rasters.gdal import extent, reading
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.legend import MAX_CLASSES, NO_VALUE, LandClass, Legend
from datasets_ingest.schema.manifest import Colours

OFF_PALETTE = -2  # becomes NO_VALUE, once it is counted
MOST_OFF_PALETTE = 0.05  # of a mask
_GREYS = {f"#{level * 0x010101:06X}": level for level in range(256)}
_LEAST_SOLID = 0.2  # of a mask
_SNAP = 8  # levels in each channel
_SOLID_PIXELS, _SOLID_SHARE = 64, 0.005  # a class has so many. A smoothed edge has next to none


class Palette(NamedTuple):
    """How a data set's masks are read."""

    values: dict[str, int] | None  # by colour. None: a grey is its own value
    inferred: Legend | None = None


def _is_indexed(dataset: Any) -> bool:
    """Tell whether the mask is an indexed PNG.

    A PNG's table is how it stores colours. A GeoTIFF's only styles its values.
    """
    return bool(dataset.driver == "PNG" and dataset.colorinterp[0] == ColorInterp.palette)


def may_hold_colours(dataset: Any) -> bool:
    return bool(dataset.dtypes[0] == "uint8" and (dataset.count > 1 or dataset.driver == "PNG"))


def read_colours(uri: str, dataset: Any, box: Box) -> NDArray[np.int32]:
    """Read pixels as 0xRRGGBB, or NO_VALUE where the mask is transparent."""
    with reading(uri):
        planes = dataset.read(window=box.window)
    if _is_indexed(dataset):
        table = dataset.colormap(1)
        planes = np.array([table.get(i, (0,) * 4) for i in range(256)], np.uint8).T[:, planes[0]]
    red, green, blue = planes[[0, 1, 2] if len(planes) > 2 else [0] * 3].astype(np.int32)
    colours: NDArray[np.int32] = red << 16 | green << 8 | blue
    if len(planes) in (2, 4):
        colours[planes[-1] == 0] = NO_VALUE
    return colours


def find_colours(uri: str, dataset: Any) -> Colours | None:
    """Find the main colours of a mask. Returns None for a plain band of values."""
    indexed = _is_indexed(dataset)
    if dataset.count == 1 and not indexed:
        return None
    whole, solid, indices = extent(dataset), Counter[int](), set[int]()
    for box in whole.cut(max(2, (1 << 22) // whole.width), whole.width):
        found, counts = np.unique(solid_values(read_colours(uri, dataset, box)), return_counts=True)
        solid.update(dict(zip(found.tolist(), counts.tolist(), strict=True)))
        if indexed:
            indices.update(np.unique(dataset.read(1, window=box.window)).tolist())
    least = min(_SOLID_PIXELS, _SOLID_SHARE * whole.pixels)
    main = sorted(f"#{colour:06X}" for colour, n in solid.items() if n >= least and colour >= 0)
    is_grainy = solid.total() < _LEAST_SOLID * (whole.height - 1) * (whole.width - 1)
    if not indexed and (is_grainy or len(main) > MAX_CLASSES):
        raise GeosemiError(
            f"{uri} has {dataset.count} bands, but a mask has areas of one colour, and this is "
            "more like a photograph. Are images and masks swapped?"
        )
    table = dataset.colormap(1) if indexed else {}
    by_index = {i: f"#{bytes(table[i][:3]).hex().upper()}" for i in sorted(indices)}
    return Colours(main=tuple(main), by_index=by_index if indexed else None)


def choose_palette(masks: Mapping[str, Colours], legend: Legend | None) -> Palette:
    """Decide how colours map to values, given the colours of each mask by its URI."""
    holders = {colour: uri for uri, found in masks.items() for colour in found.main}
    listed = legend.colour_values() if legend else {}
    unlisted = [c for c in sorted(holders) if _nearest(int(c[1:], 16), listed) == OFF_PALETTE]
    pairs = {pair for found in masks.values() for pair in (found.by_index or {}).items()}
    tables_agree = len(pairs) == len(dict(pairs))
    if all(found.by_index for found in masks.values()) and tables_agree:
        if not legend or unlisted or all(listed.get(c, i) == i for i, c in pairs):
            return Palette(None)
        if dict(pairs).keys() <= legend.known_values:
            raise GeosemiError(
                f"The colours of {next(iter(masks))} say other classes than its values do. Give "
                "the class list only the right ones, values or colours."
            )
    elif (legend is None or unlisted) and holders.keys() <= _GREYS.keys():
        return Palette(_GREYS if pairs else None)
    if not legend:
        return _infer(_distinct(holders), next(iter(masks)))
    if unlisted:
        raise GeosemiError(
            f"{holders[unlisted[0]]} has the colour {unlisted[0]}, which the class list lacks. "
            "Add it there as a class, merge it into one, or ignore it."
        )
    return Palette(listed)


def _distinct(holders: Mapping[str, str]) -> list[str]:
    """Sort the colours. Of those that JPEG has made of one, the most saturated stays."""
    kept: dict[str, int] = {}
    for colour in sorted(holders, key=lambda c: -sum(abs(v - 127.5) for v in bytes.fromhex(c[1:]))):
        is_lossy = holders[colour].lower().endswith((".jpg", ".jpeg"))
        if not is_lossy or _nearest(int(colour[1:], 16), kept) == OFF_PALETTE:
            kept[colour] = len(kept)
    return sorted(kept)


def _infer(colours: list[str], example: str) -> Palette:
    if len(colours) > MAX_CLASSES:
        raise GeosemiError(
            f"Masks such as {example} have {len(colours)} colours, but the limit is {MAX_CLASSES} "
            "classes. Were they saved as JPEG? Name the right colours with --classes."
        )
    classes = [LandClass(value=v, name=f"colour {c}", colour=c) for v, c in enumerate(colours, 1)]
    legend = Legend(classes=tuple(classes))
    return Palette(legend.colour_values(), legend)


def _nearest(colour: int, values: Mapping[str, int], snap: int = _SNAP) -> int:
    if f"#{colour:06X}" in values:
        return values[f"#{colour:06X}"]
    near = {
        value
        for text, value in values.items()
        if all(abs(a - b) <= snap for a, b in zip(bytes.fromhex(text[1:]), colour.to_bytes(3)))  # noqa: B905
    }
    return near.pop() if len(near) == 1 else OFF_PALETTE


def to_values(
    colours: NDArray[np.int32], values: Mapping[str, int] | None, exact: bool
) -> NDArray[np.int32]:
    """Convert colours to mask values. Unless `exact`, a colour snaps to its only close match."""
    distinct, places = np.unique(colours, return_inverse=True)
    if values is None:
        table = np.where(distinct % 0x010101 == 0, distinct // 0x010101, OFF_PALETTE)
    else:
        table = np.array(
            [_nearest(max(c, 0), values, _SNAP * (not exact)) for c in distinct.tolist()]
        )
    return np.asarray(np.where(distinct < 0, NO_VALUE, table)[places], np.int32)
