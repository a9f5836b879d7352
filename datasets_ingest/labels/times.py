"""When labels hold: a field with a date or a year, or two with a start and an end."""

import re
from collections.abc import Sequence
from datetime import date, datetime
from functools import lru_cache
from typing import Any, NamedTuple

from dateutil import parser

from datasets_ingest.errors import GeosemiError, suggest
from datasets_ingest.schema.file_names import folded, words
from datasets_ingest.storage.uris import Entry

Span = tuple[float, float]  # days, as `date.toordinal` counts them

_STARTS, _ENDS = {"start", "from", "begin"}, {"end", "to", "until"}
_FILLERS = words("date time valid survey obs observation label")
_YEAR_FIRST = re.compile(r"\d{4}(?!\d)|\d{8}")
_SPREADSHEET_START = date(1899, 12, 30).toordinal()
_EMPTY = re.compile(r"|#?n/?a|na[nt]|null|none|-+", re.IGNORECASE)


class Period(NamedTuple):
    """The time of an image."""

    first: int
    last: int
    nearest_from: float  # a label of one day between these two is nearer to it than to any other
    nearest_to: float

    def has(self, label: Span | None) -> bool:
        if not label:
            return True
        start, end = label
        if start == end:
            return self.nearest_from <= start <= self.nearest_to
        shared = min(end, self.last) - max(start, self.first)
        return shared >= min(end - start, self.last - self.first) / 2


def time_fields(uri: str, fields: Sequence[str], wanted: str | None) -> tuple[str, ...]:
    """Find the field of the date, or those of the start and the end."""
    if wanted:
        known = {folded(field): field for field in fields}
        names = [] if folded(wanted) == "none" else [folded(n.strip()) for n in wanted.split(",")]
        for name in (name for name in names if name not in known):
            raise GeosemiError(f"{uri} has no field {name}. {suggest(name, fields)}")
        return tuple(known[name] for name in names[:2])
    joined = {f: "".join(words(f)) for f in fields}
    keys = {f: re.sub("|".join(_FILLERS), "", name) for f, name in joined.items()}
    starts, ends = ([f for f in fields if keys[f] in side] for side in (_STARTS, _ENDS))
    if len(starts) == len(ends) == 1:
        return starts[0], ends[0]
    dates = [f for f in fields if not keys[f] and "date" in joined[f]]
    return tuple(dates or [f for f in fields if keys[f] == "year"])[:1]


@lru_cache(1 << 16)
def _readings(text: str) -> frozenset[Span]:
    """Read a cell with the day before the month, and after it. A year or a month is a span."""
    text = text.removesuffix(".0")
    if re.fullmatch(r"\d{4}", text):
        return frozenset([(date(int(text), 1, 1).toordinal(), date(int(text), 12, 31).toordinal())])
    if re.fullmatch(r"[345]\d{4}(\.\d+)?", text):  # a spreadsheet's days, for 1982 to 2064
        return frozenset([(_SPREADSHEET_START + int(text[:5]),) * 2])
    orders = (False,) if _YEAR_FIRST.match(text) else (False, True)
    return frozenset(_span(text, is_day_first) for is_day_first in orders)


def _span(text: str, is_day_first: bool) -> Span:
    start, end = (
        parser.parse(text, dayfirst=is_day_first, ignoretz=True, default=default)
        for default in (datetime(1, 1, 1), datetime(2, 12, 31))
    )
    if start.year != end.year or start.year < 1900:
        raise ValueError("it has no year")
    return start.toordinal(), end.toordinal()


def _column(uri: str, field: str, cells: Sequence[Any]) -> list[Span | None]:
    texts = ["" if cell is None else str(cell).strip() for cell in cells]
    readings = {}
    for text in (text for text in dict.fromkeys(texts) if not _EMPTY.fullmatch(text)):
        try:
            readings[text] = _readings(text)
        except (ValueError, OverflowError):
            raise GeosemiError(
                f"{uri} has {text!r} in its field {field}, which is no date. Write it like "
                "2021-06-30, or give --date-field none."
            ) from None
    unclear = [text for text, found in readings.items() if len(found) > 1]
    # A day above 12 in any row tells the order of them all.
    leads = (re.match(r"(\d\d?)\D(\d\d?)\D", text) for text in readings)
    orders = {int(m[1]) > 12 for m in leads if m and max(int(m[1]), int(m[2])) > 12}
    if unclear and len(orders) != 1:
        raise GeosemiError(
            f"{uri} has {unclear[0]!r} in its field {field}, whose day and month could be either "
            "way round. Write dates like 2021-06-30, or give --date-field none."
        )
    spans = {text: min(found) for text, found in readings.items()}
    spans |= {text: _span(text, *orders) for text in unclear}
    return [spans.get(text) for text in texts]


@lru_cache(8)  # every tile asks
def label_times(
    files: tuple[Entry, ...], layer: str, fields: tuple[str, ...]
) -> dict[int, Span | None]:
    """Return each feature's time by its id. A start alone holds ever after."""
    from datasets_ingest.labels.vector_files import open_vectors

    with open_vectors(files) as file:
        rows = [file.read(layer, field) for field in fields]
    columns = [_column(file.uri, f, own.cells) for f, own in zip(fields, rows, strict=True)]
    times: dict[int, Span | None] = {}
    for number, start, end in zip(rows[0].ids, columns[0], columns[-1], strict=True):
        span = start[0] if start else 1, end[1] if end else date.max.toordinal()
        if span[0] > span[1]:
            raise GeosemiError(f"{file.uri} has a label that ends before it starts. Correct it.")
        times[number] = span if start or end else None
    return times
