"""Brings observations with gaps to a series' own steps."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float32]


def interpolate(values: Values, days: Sequence[int], steps: Sequence[int]) -> Values:
    """Interpolate (observations, ...) linearly in time, past any NaN. `days` and `steps` ascend.

    Those of one day are averaged. Beyond the first and the last, the nearest one holds.
    """
    daily: dict[int, Values] = {}
    for day, group in groupby(range(len(days)), days.__getitem__):
        first, *others = group
        daily[day] = _mean(values[[first, *others]]) if others else values[first]
    result = np.empty((len(steps), *values.shape[1:]), np.float32)
    ages, places = np.empty_like(result), {step: place for place, step in enumerate(steps)}
    moments = sorted({*daily, *steps})
    for is_forwards in (True, False):
        last = np.full(values.shape[1:], np.nan, np.float32)
        when = last.copy()
        for day in moments if is_forwards else moments[::-1]:
            if day in daily:
                is_seen = ~np.isnan(daily[day])
                np.copyto(last, daily[day], where=is_seen)
                np.copyto(when, day - moments[0], where=is_seen)
            if (place := places.get(day)) is not None:
                age = np.abs(when - (day - moments[0]))
                if is_forwards:
                    result[place], ages[place] = last, age
                    continue
                before = result[place]
                share = ages[place] / np.maximum(ages[place] + age, 1)
                np.copyto(before, before + share * (last - before), where=share > 0)
                np.copyto(before, last, where=np.isnan(before))
    return result


def _mean(values: Values) -> Values:
    with np.errstate(invalid="ignore"):  # NaN where none is clear
        return np.asarray(np.nansum(values, 0) / (~np.isnan(values)).sum(0), np.float32)
