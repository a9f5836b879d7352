"""Says what each band of an image's files is: which variable, and of which time."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from datasets_ingest.errors import GeosemiError
from datasets_ingest.schema.bands import KNOWN_MEANINGS, band_number, is_unnamed, meanings
from datasets_ingest.schema.dates import iso, split_date, split_time
from datasets_ingest.schema.file_names import differing_words, stem, words

_ONLY = "band 1"


class Plane(NamedTuple):
    part: int  # which file or product
    band: int
    variable: str
    time: float | None  # see `Dated`
    is_period: bool = False


class PartHeader(NamedTuple):
    uri: str
    time: float | None
    names: tuple[str, ...]


def list_planes(parts: Sequence[PartHeader]) -> list[Plane]:
    """List the bands of a series. One variable has one name, whichever sensor saw it."""
    of_files, planes, known = _file_variables(parts), list[Plane](), dict[str, str]()
    for number, ((_, time, names), of_file) in enumerate(zip(parts, of_files, strict=True)):
        split = [split_time(name) for name in names]
        if time is None and all(map(is_unnamed, names)) and len(names) > 1:
            split = [split_time(f" period {band + 1}") for band in range(len(names))]
        rests = _without_scene_names([dated.rest for dated in split])
        if len({*rests}) == 1 and (is_unnamed(rests[0]) or len(rests[0]) == 1):  # R writes X2021...
            rests = [of_file] * len(rests)
        distinct = list(dict.fromkeys(rests))
        meaning = dict(zip(distinct, meanings(distinct), strict=True))
        for band, (dated, rest) in enumerate(zip(split, rests, strict=True)):
            name, when = known.setdefault(meaning[rest], rest), dated.time
            planes.append(
                Plane(number, band, name, time if when is None else when, dated.is_period)
            )
    return _checked(parts, planes)


def _checked(parts: Sequence[PartHeader], planes: list[Plane]) -> list[Plane]:
    seen: dict[tuple[str, float | None], Plane] = {}
    for plane in planes:
        if (first := seen.setdefault((plane.variable, plane.time), plane)).part != plane.part:
            when = f" of {iso(plane.time)}" if plane.time and not plane.is_period else ""
            raise GeosemiError(
                f"{parts[first.part].uri} and {parts[plane.part].uri} both hold {plane.variable}"
                f"{when}. Remove one, or put its date in each file's name."
            )
    if len({plane.is_period for plane in planes if plane.time is not None}) > 1:
        undated = parts[next(plane.part for plane in planes if plane.is_period)].uri
        raise GeosemiError(
            f"{undated} has no date, and other files of its ground have. Put it in the file's "
            "name, or give the file as a --layer."
        )
    periods = sorted({plane.time for plane in planes if plane.is_period and plane.time is not None})
    return [p._replace(time=periods.index(p.time or 0)) if p.is_period else p for p in planes]


def _without_scene_names(names: list[str]) -> list[str]:
    """Earth Engine puts a scene's id before each band: T31TEK_B2."""
    ends = [name.rpartition("_")[2] for name in names]
    are_bands = all(band_number(end) or end.lower() in KNOWN_MEANINGS for end in ends)
    has_ids = all(re.search(r"\d\d.*_", name) for name in names)
    return ends if has_ids and (are_bands or len({*ends}) > 1) else names


def _file_variables(parts: Sequence[PartHeader]) -> list[str]:
    """Name the variable of each file, for those whose bands do not."""
    stems = [split_date(stem(part.uri)).rest for part in parts]
    uses = Counter(part.time for part in parts)
    dated = [name for name, part in zip(stems, parts, strict=True) if uses[part.time] > 1]
    differing = dict(zip(dated, differing_words(dated)[1], strict=True)) if dated else {}
    names = []
    for name, part in zip(stems, parts, strict=True):
        meant = [word for word in words(name) if len(word) > 1 and word in KNOWN_MEANINGS]
        is_static = part.time is None and len(part.names) == 1
        names.append(meant[-1] if meant else differing.get(name) or (name if is_static else _ONLY))
    return names
