"""What band names mean, choosing bands, and finding a model's bands in other imagery."""

import re
from collections.abc import Callable, Sequence
from itertools import cycle

from datasets_ingest.errors import GeosemiError, counted, refuse, warn
from datasets_ingest.schema.dates import split_time


def _numbered(numbers: str, meanings: str) -> dict[str, str]:
    return dict(zip(numbers.split(), meanings.split(), strict=True))


SENTINEL_2 = _numbered(
    "1 2 3 4 5 6 7 8 8a 9 10 11 12",
    "coastal blue green red rededge1 rededge2 rededge3 nir nir08 nir09 cirrus swir1 swir2",
)
LANDSAT_TM = _numbered("1 2 3 4 5 6 7 8", "blue green red nir swir1 thermal swir2 pan")
LANDSAT_OLI = _numbered(
    "1 2 3 4 5 6 7 8 9 10 11", "coastal blue green red nir swir1 swir2 pan cirrus thermal thermal2"
)
# Sentinel-2 is not here: a plain number is taken to be its band, and keeps its name.
_SENSORS_IN_FILE_NAMES = {
    r"L[TE]0?[457]|(landsat|lsat)[ _-]?[457]": LANDSAT_TM,
    r"L[CO]0?[89]|(landsat|lsat)[ _-]?[89]|L30": LANDSAT_OLI,
}
_SYNONYMS = {
    "r": "red",
    "g": "green",
    "b": "blue",
    "nearinfrared": "nir",
    "aerosol": "coastal",
    "swir16": "swir1",
    "swir22": "swir2",
    "panchromatic": "pan",
}
KNOWN_MEANINGS = {*SENTINEL_2.values(), *LANDSAT_OLI.values(), *_SYNONYMS}
KNOWN_MEANINGS |= {"vv", "vh", "hh", "hv", "elevation", "ndvi", "evi", "rededge"}
_NUMBER = re.compile(r"(?:.*[ _(])?b0?(\d\d?|8a)\)?")  # B4, B04, SR_B4, red (B04)
_SAY_WHICH = "Say which they are with --bands"
_SENSOR_NAME = re.compile(r"(\w+) \(B\w+\)")


def band_number(name: str) -> str | None:
    return match[1] if (match := _NUMBER.fullmatch(name.strip().lower())) else None


def _word(name: str) -> str:
    word = re.sub(r"[\s_-]", "", match[1] if (match := _SENSOR_NAME.match(name)) else name).lower()
    return _SYNONYMS.get(word, word)


def is_unnamed(name: str) -> bool:
    """Tell whether a name only counts the band, as those that GDAL, QGIS and R make up do."""
    return bool(re.fullmatch(r"((band|layer|lyr|channel)[ _.]?\d+)?", name, re.IGNORECASE))


def band_name(sensor: dict[str, str], number: str) -> str:
    return f"{sensor[number]} (B{number.upper():0>2})"


def name_for_sensor(file_name: str, names: Sequence[str]) -> tuple[str, ...]:
    """Add their meaning to numbered bands if the file's name tells the sensor: `nir (B04)`."""
    for pattern, sensor in _SENSORS_IN_FILE_NAMES.items():
        if re.search(rf"(?<![a-z0-9])({pattern})(?![a-z]|\d\D)", file_name, re.IGNORECASE):
            numbers = [band_number(name) or "" for name in names]
            return tuple(
                band_name(sensor, number) if number in sensor else name
                for name, number in zip(names, numbers, strict=True)
            )
    return tuple(names)


def band_order(name: str) -> tuple[int, list[str]]:
    """Sort numbered bands by number, with B8A after B08, and then named ones by wavelength."""
    spectrum = list(SENTINEL_2.values())
    place = spectrum.index(_word(name)) if _word(name) in spectrum else len(spectrum)
    digits = [part.zfill(9) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]
    return -1 if band_number(name) else place, digits


def meanings(names: Sequence[str]) -> list[str]:
    """Say what each band is. The numbers that occur together tell their sensor, where they can."""
    numbers = {band_number(name) for name in names} - {None}
    if numbers == set("123457"):
        sensor = LANDSAT_TM
    elif numbers == set("234567") or (numbers >= set("234567") and "SR_B6" in names):
        sensor = LANDSAT_OLI
    elif numbers in (set("1234567"), set("12345")):  # either Landsat
        sensor = {}
    else:
        sensor = SENTINEL_2
    return [
        sensor.get(number, f"b{number}")
        if (number := band_number(name)) and not _SENSOR_NAME.match(name)
        else _word(name)
        for name in names
    ]


def find_bands(
    names: Sequence[str], wanted: Sequence[str], among: Sequence[str] | None = None
) -> list[int] | None:
    """Find the positions of `wanted`, which were taken from imagery with the bands `among`."""
    known = meanings(names)
    theirs = dict(zip(among or wanted, meanings(among or wanted), strict=True))
    positions = []
    for name in wanted:
        same = [i for i, meaning in enumerate(known) if meaning == theirs[name]]
        # A number whose sensor is unknown on either side is matched as a number.
        same = same or [
            i
            for i, ours in enumerate(names)
            if band_number(name)
            and band_number(ours) == band_number(name)
            and not {known[i], theirs[name]} <= KNOWN_MEANINGS
        ]
        if not (unused := [i for i in same if i not in positions]):
            return None
        positions.append(next((i for i in unused if names[i] == name), unused[0]))
    return positions


def find_rgb(names: Sequence[str]) -> list[int] | None:
    """Find the positions of red, green and blue, where the names tell them."""
    return find_bands(names, ("red", "green", "blue"))


def choose_bands(
    source: str, names: Sequence[str], wanted: str, flag: str = "--bands"
) -> list[int]:
    """Find the positions of the `wanted` bands: all, rgb, or a list of names and numbers from 1.

    If the bands have no names, rgb means all.
    """
    if wanted.lower() in ("all", "rgb"):
        return (wanted.lower() == "rgb" and find_rgb(names)) or list(range(len(names)))
    positions = []
    for word in map(str.strip, wanted.split(",")):
        numbered = [
            i
            for i, n in enumerate(names)
            if band_number(word) and band_number(n) == band_number(word)
        ]
        found = numbered or find_bands(names, [word]) or [int(word) - 1 if word.isdecimal() else -1]
        if found[0] not in range(len(names)):
            raise GeosemiError(
                f"{source} has no band {word!r}. Give {flag} some of {', '.join(names)}, or "
                "their numbers from 1."
            )
        positions.append(names.index(word) if word in names else found[0])
    return positions


def match_bands(
    source: str,
    names: Sequence[str],
    taken: Sequence[str],
    among: Sequence[str],
    chosen: str | None = None,
    allow_mismatch: bool | None = None,
    on_warning: Callable[[str], None] = warn,
) -> list[int]:
    """Find in `names` the bands that a model has `taken` from data with the bands `among`.

    `chosen` is the user's own answer, as --bands gives it.
    """
    needed = f"the model takes {len(taken)} ({', '.join(taken)})"
    if chosen:
        if len(positions := choose_bands(source, names, chosen)) != len(taken):
            picked = counted(len(positions), "band")
            raise GeosemiError(
                f"--bands picks {picked} of {source}, but {needed}. Name one for each."
            )
        return positions
    if found := align_bands(names, taken, among):
        if not any(map(is_unnamed, [*names, *taken])) and not find_bands(names, taken, among):
            cause, fix = f"{source} has the bands {', '.join(names)}, and {needed}.", _SAY_WHICH
            on_warning(by_position(cause, f"{fix}.", names, taken, allow_mismatch))
        return found
    fix = _SAY_WHICH if len(names) >= len(taken) else "Give it those bands"
    raise GeosemiError(
        f"{source} has {counted(len(names), 'band')} ({', '.join(names)}), but {needed}. {fix}."
    )


def by_position(
    cause: str, fix: str, names: Sequence[str], expected: Sequence[str], insists: bool | None
) -> str:
    """Return a warning that named bands go by position. Raises if no name agrees."""
    ours, theirs = ({_without_time(m) for m in meanings(listed)} for listed in (names, expected))
    if ours & theirs:
        return f"{cause} They go by position."
    return refuse(cause, fix, "--allow-mismatch", insists)


def _without_time(meaning: str) -> str:
    """Drop the date or the period from a band's name."""
    return re.sub(r"period\d+|(19|20)\d\d[\dt:.]*|(?<=.)t\d+$", "", meaning)


def varied_bands(names: Sequence[str], most: int) -> tuple[int, ...]:
    """Choose up to `most` bands, of as many meanings and dates as possible."""
    if len(names) <= most:
        return tuple(range(len(names)))
    groups: dict[str, list[int]] = {}
    for position, meaning in enumerate(meanings(names)):
        groups.setdefault(_without_time(meaning), []).append(position)
    if len(groups) > most:  # the names tell nothing
        groups = {"": list(range(len(names)))}
    chosen: list[int] = []
    # Steps of the golden ratio spread evenly, and never fall in with a stack's period.
    for turn, members in enumerate(cycle(groups.values())):
        if len(chosen) == most:
            break
        if members:
            chosen.append(members.pop(int(turn * 0.618034 % 1 * len(members))))
    return tuple(sorted(chosen))


def align_bands(
    names: Sequence[str], taken: Sequence[str], among: Sequence[str]
) -> list[int] | None:
    """Match bands by meaning, or else by position unless their names contradict that."""
    is_series = len({split_time(name).time for name in taken} - {None}) > 1
    if is_series and len(names) != len(among) and not {*taken} <= {*names}:
        return None  # by meaning alone, one more date would shift them all
    if is_series and {*taken} <= {*names}:
        return [names.index(name) for name in taken]
    if not any(map(is_unnamed, taken)) and (found := find_bands(names, taken, among)):
        return found
    if len(names) == len(among) and not _contradict(names, meanings(among)):
        return list(range(len(names))) if taken == among else [among.index(n) for n in taken]
    expected = [meanings(among)[among.index(name)] for name in taken]
    if len(names) == len(taken) and not _contradict(names, expected):
        return list(range(len(names)))
    return None


def _contradict(names: Sequence[str], expected: Sequence[str]) -> bool:
    """Tell whether a band is known to be another than the one expected in its place."""
    found = meanings(names)
    return any(
        ours != theirs
        and not (is_unnamed(ours) or is_unnamed(theirs))
        and (ours in expected or theirs in found or {ours, theirs} <= KNOWN_MEANINGS)
        for ours, theirs in zip(found, expected, strict=True)
    )
