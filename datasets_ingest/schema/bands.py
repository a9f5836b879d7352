"""Choosing bands by name, and finding a model's bands in other imagery."""

import re
from collections.abc import Sequence

from datasets_ingest.errors import GeosemiError, counted

_COLOURS = {"b4": "red", "b3": "green", "b2": "blue"}  # as Sentinel-2 numbers them


def _canonical(name: str) -> str:
    short = re.sub(r"^b0(?=\d)", "b", name.strip().lower())
    return _COLOURS.get(short, short)


def is_unnamed(name: str) -> bool:
    return bool(re.fullmatch(r"band \d+", name))


def find_bands(names: Sequence[str], wanted: Sequence[str]) -> list[int] | None:
    known, sought = ([_canonical(name) for name in group] for group in (names, wanted))
    return [known.index(name) for name in sought] if set(sought) <= set(known) else None


def find_rgb(names: Sequence[str]) -> list[int] | None:
    """Find the positions of red, green and blue, where the names tell them."""
    return find_bands(names, ("red", "green", "blue"))


def choose_bands(source: str, names: Sequence[str], wanted: str) -> list[int]:
    """Find the positions of the `wanted` bands: all, rgb, or a list of names and numbers from 1.

    If the bands have no names, rgb means all.
    """
    if wanted.lower() in ("all", "rgb"):
        return (wanted.lower() == "rgb" and find_rgb(names)) or list(range(len(names)))
    positions = []
    for word in map(str.strip, wanted.split(",")):
        found = find_bands(names, [word]) or ([int(word) - 1] if word.isdecimal() else [-1])
        if found[0] not in range(len(names)):
            raise GeosemiError(
                f"{source} has no band {word!r}. Give --bands some of {', '.join(names)}, or "
                "their numbers from 1."
            )
        positions += found
    return positions


def match_bands(
    source: str, names: Sequence[str], taken: Sequence[str], among: Sequence[str]
) -> list[int]:
    """Find in `names` the bands that a model has `taken` from data with the bands `among`."""
    if _agree(names, among):
        return [among.index(name) for name in taken]
    if not any(map(is_unnamed, taken)) and (found := find_bands(names, taken)):
        return found
    if _agree(names, taken):
        return list(range(len(names)))
    fix = "Say which they are with --bands" if len(names) >= len(taken) else "Give it those bands"
    raise GeosemiError(
        f"{source} has {counted(len(names), 'band')} ({', '.join(names)}), but the model takes "
        f"{len(taken)} ({', '.join(taken)}). {fix}."
    )


def _agree(names: Sequence[str], expected: Sequence[str]) -> bool:
    return len(names) == len(expected) and all(
        is_unnamed(ours) or is_unnamed(theirs) or _canonical(ours) == _canonical(theirs)
        for ours, theirs in zip(names, expected, strict=True)
    )
