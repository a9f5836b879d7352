"""Dates in the names of files and bands, and in the cells of tables."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import NamedTuple

PERIODS_TAG = "GEOSEMI_PERIODS"  # of a composite: the middle day of each

_YEAR = r"(?<!\d)((?:19[7-9]|20[0-6])\d)"
_TIME = r"(?:[T ]?(\d\d):?(\d\d):?(\d\d)Z?)?(?!\d)"
_PERIOD = re.compile(r"[ _.-](?:period[ _]?|t)(\d{1,3})$", re.IGNORECASE)
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_SEPARATORS = " _.-"


def _of_day(year: int, day: int, *time: int) -> datetime:
    if not 0 < day < 367:
        raise ValueError(day)
    return datetime(year, 1, 1, *time) + timedelta(day - 1)  # type: ignore[arg-type]


# The most exact first. A month counts as its middle.
_FORMS: tuple[tuple[str, Callable[..., datetime]], ...] = (
    (rf"{_YEAR}(?:[-_.](\d\d?)[-_.](\d\d?)|(\d\d)(\d\d)){_TIME}", datetime),
    (rf"{_YEAR}(\d\d\d){_TIME}", _of_day),
    (rf"(?<![\d.]){_YEAR}[-_.]?(\d\d)(?![-_.]?\d)", lambda year, month: datetime(year, month, 15)),
)


class Dated(NamedTuple):
    time: float | None  # days, as `date.toordinal` counts them; or the number of a period
    rest: str  # the name without it
    is_period: bool = False


def _dates(name: str) -> Iterator[tuple[re.Match[str], datetime]]:
    for pattern, build in _FORMS:
        for match in re.finditer(pattern, name):
            with suppress(ValueError):  # any other number
                yield match, build(*(int(part) for part in match.groups() if part))
    for number, month in enumerate(_MONTHS.split(), 1):
        word = rf"(?<![a-z]){month}(?:[a-z]{{0,3}}(?:ary|ber)|ch|il|e|y|ust)?(?![a-z])"
        for pattern in (rf"{word}[ _.-]?{_YEAR}(?!\d)", rf"{_YEAR}[ _.-]?{word}"):
            if found := re.search(pattern, name, re.IGNORECASE):
                yield found, datetime(int(found[1]), number, 15)


def split_date(name: str) -> Dated:
    """Find the first date in a name. Products have that of their processing after it."""
    for match, moment in _dates(name):
        parts = (name[: match.start()].strip(_SEPARATORS), name[match.end() :].strip(_SEPARATORS))
        days = moment.toordinal() + (moment - datetime(*moment.timetuple()[:3])) / timedelta(1)
        return Dated(days, "_".join(filter(None, parts)))
    return Dated(None, name)


def split_time(band: str) -> Dated:
    """Find the date in a band's name, or the number of its period."""
    if (dated := split_date(band)).time is None and (match := _PERIOD.search(band)):
        return Dated(int(match[1]), band[: match.start()], True)
    return dated


def date_of_path(path: str) -> float | None:
    """Find the date in a file's name, or else in that of its folder."""
    return next(filter(None, (split_date(part).time for part in path.split("/")[:-3:-1])), None)


def iso(days: float) -> str:
    return date.fromordinal(int(days)).isoformat()


def years_later(days: float, years: int) -> int:
    day = date.fromordinal(int(days))
    is_leap_day = years and (day.month, day.day) == (2, 29)
    return day.replace(day.year + years, day=day.day - bool(is_leap_day)).toordinal()
