"""Finds the files that are one time series, and the steps that all series share."""

import os
import re
import statistics
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import date

import numpy as np

from datasets_ingest.errors import GeosemiError, counted, refuse, warn
from datasets_ingest.labels.times import Span
from datasets_ingest.layouts.grounds import by_ground, ground_words, header_of, is_a_variable
from datasets_ingest.rasters.imagery import open_image
from datasets_ingest.rasters.planes import PartHeader, Plane, list_planes
from datasets_ingest.rasters.sources import Composed, ImageSource, Part
from datasets_ingest.schema.composition import Composition
from datasets_ingest.schema.dates import (
    PERIODS_TAG,
    date_of_path,
    iso,
    split_date,
    split_time,
    years_later,
)
from datasets_ingest.schema.file_names import stem
from datasets_ingest.storage import uris

_YEAR = 365.25
REACH = 35  # days from a step, within which there must be an image


def has_times(image: ImageSource) -> bool:
    """Tell whether an image's bands are named for several dates or periods."""
    with suppress(GeosemiError):  # it is reported when it is read
        return len({split_time(name).time for name in header_of(image)[1]} - {None}) > 1
    return False


def can_only_be_series(images: Mapping[str, ImageSource]) -> bool:
    """Tell whether the first image has dated bands, or is one variable's file of several bands."""
    for path, image in list(images.items())[:1]:
        ours = ground_words(path)
        twins = (p for p in images if p != path and ground_words(p) == ours)
        if not date_of_path(path) and (twin := next(twins, None)):
            with suppress(GeosemiError):
                pair = {path: image, twin: images[twin]}
                if len(header_of(image)[1]) > 1 and len(by_ground(pair)) == 1:
                    return any(map(is_a_variable, re.split(r"[ _.-]", stem(path))))
        return has_times(image)
    return False


def group_series(images: Mapping[str, ImageSource]) -> dict[str, ImageSource]:
    """Make one image of the files on each ground. It is named by what their names share."""
    found: dict[str, ImageSource] = {}
    for paths in by_ground(images):
        parts = [Part(images[path], time=date_of_path(path)) for path in paths]
        path, uri = paths[0], parts[0].source.uri
        if len(paths) > 1:
            names = [re.split(r"[ _.-]", split_date(stem(each)).rest) for each in paths]
            shared = [w for w in names[0] if w and all(w in name for name in names)]
            folder = uris.common_folder(part.source.uri for part in parts)
            below = os.path.commonpath([each.rpartition("/")[0] for each in paths])
            name = first = "_".join(shared) or uris.name(folder)
            while (path := f"{below}/{name}.bands".lstrip("/")) in found:
                name = f"{first}_{len(found) + 1}"
            uri = f"{folder}/{name}.bands"
        found[path] = Composed.of(uri, parts, Composition(dates="series"))
    return found


def planes_of(series: Composed) -> list[Plane]:
    headers = [PartHeader(part.uri, time, header_of(part)[1]) for part, _, time in series.parts]
    planes = list_planes(headers)
    if len({plane.time for plane in planes} - {None}) < 2:
        raise GeosemiError(
            f"{series.uri} is no time series: its ground has imagery of one date at most. Put "
            "dates such as 2021-06-30 in the names of the files or of the bands."
        )
    return planes


def times_of(planes: Sequence[Plane]) -> list[float]:
    return sorted({plane.time for plane in planes if plane.time is not None})


def period_days(series: Composed) -> list[int]:
    """Read the middle days of numbered periods, which `fetch` writes into its composites."""
    with open_image(series.parts[0].source) as image:
        days = image.native.tags().get(PERIODS_TAG, "").split(",")
    try:
        return [date.fromisoformat(day).toordinal() for day in days if days[1:]]
    except ValueError:
        raise GeosemiError(
            f"{series.uri} has a damaged tag {PERIODS_TAG}. Fetch it again."
        ) from None


def _check_seasons(series: Composed, middles: Sequence[str], allow_mismatch: bool | None) -> None:
    for number, (day, wanted) in enumerate(zip(period_days(series), middles, strict=False), 1):
        if REACH < (day - date.fromisoformat(wanted).toordinal()) % _YEAR < _YEAR - REACH:
            cause = (
                f"Period {number} of {series.uri} is around {iso(day)}, but that of the training "
                f"data is around {wanted}."
            )
            warn(refuse(cause, "Fetch the same months.", "--allow-mismatch", allow_mismatch))
            return


def _covered(planes: Sequence[Plane], steps: Sequence[int]) -> dict[int, np.ndarray]:
    """For each shift by whole years, tell which of the steps have every variable near them."""
    times, of_variables = times_of(planes), dict[str, list[float]]()
    for plane in planes:
        if plane.time is not None:
            of_variables.setdefault(plane.variable, []).append(plane.time)
    first, last, start, end = (
        date.fromordinal(int(day)).year for day in (times[0], times[-1], steps[0], steps[-1])
    )
    covered = {}
    for years in range(first - end - 1, last - start + 2):
        days = np.array([years_later(step, years) for step in steps])[:, None]
        gaps = [np.abs(days - np.floor(own)).min(axis=1) for own in of_variables.values()]
        covered[years] = np.max(gaps, axis=0) <= REACH
    return covered


def choose_steps(every: Mapping[Composed, Sequence[Plane]], season: Span | None) -> tuple[str, ...]:
    """Take the dates of the fullest among the shortest series, where all the others cover them.

    With a `season`, only dates within it count.
    """
    days = {image: sorted({*map(int, times_of(planes))}) for image, planes in every.items()}
    if any(plane.is_period for planes in every.values() for plane in planes):
        return tuple(f"period {n + 1}" for n in range(statistics.mode(map(len, days.values()))))
    if season:
        inside = {i: [d for d in own if season[0] <= d < season[1]] for i, own in days.items()}
        days = {image: own for image, own in inside.items() if len(own) > 1} or days
    spans = {image: own[-1] - own[0] for image, own in days.items()}
    shortest = max(min(spans.values()), statistics.median_low(spans.values()) / 2)
    steps = max((own for i, own in days.items() if spans[i] <= shortest + 2 * REACH), key=len)
    best = [max(_covered(planes, steps).values(), key=np.sum) for planes in every.values()]
    # A series with far fewer is refused later, and does not shorten the others.
    shared = np.all([own for own in best if 4 * own.sum() >= 3 * len(steps)] or best[:1], axis=0)
    return tuple(iso(step) for step, is_kept in zip(steps, shared, strict=True) if is_kept)


def seasons_of(
    series: Composed, planes: Sequence[Plane], how: Composition, allow_mismatch: bool | None
) -> list[Composed]:
    """Cut a series into each of the years in which it has all the steps."""
    times, steps = times_of(planes), how.days
    if how.has_periods or any(plane.is_period for plane in planes):
        if how.has_periods and len(times) == len(steps) and planes[0].is_period:
            _check_seasons(series, how.middles, allow_mismatch)
            return [series._replace(times=tuple(times))]
        raise GeosemiError(
            f"{series.uri} has {counted(len(times), 'period' if planes[0].is_period else 'date')}, "
            f"but the series should have {len(steps)}: {how.steps[0]} to {how.steps[-1]}. Give "
            "files with the same periods, or put dates in the names of all bands."
        )
    covered = _covered([p for p in planes if p.variable not in how.static], steps)
    if not (shifts := [years for years, has in covered.items() if has.all()]):
        shifts = [max(covered, key=lambda years: covered[years].sum())]
        missing = [iso(years_later(s, shifts[0])) for s in np.array(steps)[~covered[shifts[0]]]]
        cause = (
            f"{series.uri} runs from {iso(times[0])} to {iso(times[-1])}, and has no image within "
            f"{REACH} days of {missing[0]}{f' to {missing[-1]}' * (len(missing) > 1)}, which the "
            "seasons of the training data need."
        )
        warn(refuse(cause, "Add imagery of that time.", "--allow-mismatch", allow_mismatch))
    found = []
    for years in shifts:
        first, last = (years_later(step, years) for step in (steps[0], steps[-1]))
        near = [time for time in times if first - REACH <= int(time) <= last + REACH] or times
        label = "-".join(dict.fromkeys(iso(day)[:4] for day in (first, last)))
        folder = series.uri.rpartition("/")[0]
        uri = f"{folder}/{stem(series.uri)}_{label}.bands" if shifts[1:] else series.uri
        found.append(with_times(series, planes, near)._replace(uri=uri, years=years))
    return found


def with_times(series: Composed, planes: Sequence[Plane], times: Sequence[float]) -> Composed:
    """Keep the files that hold some of the `times`, or have no date."""
    used = Counter(plane.part for plane in planes if plane.time is None or plane.time in times)
    return series._replace(parts=tuple(series.parts[n] for n in sorted(used)), times=tuple(times))
