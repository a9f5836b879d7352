"""Reading the user's class list, from CSV, YAML, or a colour map or style of QGIS."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any, NamedTuple
from xml.etree import ElementTree

from pydantic import TypeAdapter, ValidationError

from datasets_ingest.errors import GeosemiError, suggest
from datasets_ingest.schema.legend import (
    MAX_CLASSES,
    LandClass,
    Legend,
    class_key,
    clean_name,
    default_colour,
)
from datasets_ingest.storage.documents import find_header, first_problem, read_text, read_yaml

FILE_NAMES = ("classes.csv", "classes.yaml", "classes.yml")  # found at the top of a data set
_COLUMNS = ("value", "name", "colour", "ignore", "merge_into")
_CHANNELS = ("r", "g", "b")
_SYNONYMS = {"id": "value", "color": "colour", "ignored": "ignore", "merge": "merge_into"}
_SYNONYMS |= {"red": "r", "green": "g", "blue": "b"}
# What other tools call the two main columns. These count only where ours are missing.
_STAND_INS = {
    "name": ("class_name", "label", "class", "category", "description"),
    "value": ("pixel_value", "class_id", "class_value", "code", "index", "class"),
}
_COLOUR_MAP_ROW = re.compile(
    r"(\d+)(?:\.0+)?[ ,\t]+(\d+[ ,\t]+\d+[ ,\t]+\d+)(?:[ ,\t]+\d+\b)?[ ,\t]*(.*)"
)

Rows = Iterator[tuple[str, dict[str, Any]]]  # where each row stands, and its cells


class _Entry(NamedTuple):
    where: str
    value: int
    name: str
    colour: str | None
    is_ignored: bool
    merge_into: str


def _read_entries(uri: str) -> list[_Entry]:
    readers = {"yaml": _yaml_rows, "yml": _yaml_rows, "clr": _colour_map_rows, "qml": _style_rows}
    rows = list(readers.get(uri.lower().rpartition(".")[2], _csv_rows)(uri))
    # Masks of colours, and polygons with names, need no values.
    numbered = any(cells.get("value") for _, cells in rows)
    entries = []
    for number, (where, cells) in enumerate(rows, 1):
        with _located_errors(f"{uri}, {where}"):
            entries.append(_parse(where, cells if numbered else cells | {"value": str(number)}))
    for value, count in Counter(entry.value for entry in entries).items():
        if count > 1:
            raise GeosemiError(f"{uri}: the value {value} is given twice. Correct it.")
    return entries


def read_merges(uri: str, legend: Legend) -> dict[int, int | None]:
    """Read another map's legend: for each value, the one of `legend` that it names, or None."""
    targets = {str(value): value for value in legend.values} | legend.name_values()
    entries = _read_entries(uri)
    merges: dict[int, int | None] = {}
    for entry in entries:
        into = _whole(entry.merge_into) or entry.name
        key = class_key(into)
        if not entry.is_ignored and key not in targets:
            raise GeosemiError(
                f"{uri}, {entry.where}: your labels have no class {into!r}. "
                f"{suggest(into, legend.names)} Write one under merge_into, or ignore the value."
            )
        merges[entry.value] = None if entry.is_ignored else targets[key]
    return merges


def read_legend(uri: str) -> Legend:
    entries = _read_entries(uri)
    others = [entry for entry in entries if entry.is_ignored or entry.merge_into]
    classes: list[LandClass] = []
    if (count := len(entries) - len(others)) > MAX_CLASSES:
        raise GeosemiError(
            f"{uri} lists {count:,} classes, but the limit is {MAX_CLASSES}. Merge or ignore some."
        )
    for entry in entries:
        if not (entry.is_ignored or entry.merge_into):
            with _located_errors(f"{uri}, {entry.where}"):
                colour = entry.colour or default_colour(len(classes))
                classes.append(LandClass(value=entry.value, name=entry.name, colour=colour))
    if not classes:
        raise GeosemiError(f"{uri} lists no class. Give each class a value and a name.")
    targets = {c.name: c.value for c in classes} | {str(c.value): c.value for c in classes}
    by_key = {class_key(name): value for name, value in targets.items()}
    merged = {}
    for entry in (entry for entry in others if entry.merge_into):
        if class_key(into := _whole(entry.merge_into)) not in by_key:
            raise GeosemiError(
                f"{uri}, {entry.where}: there is no class {into} to merge into. "
                f"{suggest(into, targets)}"
            )
        merged[entry.value] = targets.get(into, by_key[class_key(into)])
    with _located_errors(uri):
        return Legend(
            classes=tuple(sorted(classes, key=lambda land_class: land_class.value)),
            ignored=tuple(sorted(e.value for e in others if e.is_ignored)),
            merged=merged,
            other_colours={e.colour: e.value for e in others if e.colour},
            other_names={e.name: e.value for e in others if e.name},
        )


@contextmanager
def _located_errors(where: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        cause = first_problem(error) if isinstance(error, ValidationError) else error
        raise GeosemiError(f"{where}: {cause}. Correct it.") from error


def _whole(text: str) -> str:
    """Normalise a whole number. Spreadsheets write 7 as 7.0, 7,00 or 7E+00."""
    if not re.fullmatch(r"\d{1,9}([.,]0{1,2}|([.,]\d+)?[eE]\+?0?\d)?", text):
        return text
    return str(int(number)) if (number := float(text.replace(",", "."))).is_integer() else text


def _parse(where: str, cells: dict[str, Any]) -> _Entry:
    if not (value := _whole(cells.get("value", ""))).isdecimal() or len(value) > 9:
        raise ValueError(f"the value {value!r:.40} is not a whole number of up to six digits")
    name, into = (clean_name(cells.get(key, "")) for key in ("name", "merge_into"))
    if (is_ignored := _is_yes(cells.get("ignore") or "no")) and into:
        raise ValueError("it is both ignored and merged")
    channels = " ".join(cells.get(key, "") for key in _CHANNELS).strip()
    return _Entry(
        where, int(value), name, _colour(cells.get("colour") or channels), is_ignored, into
    )


def _colour(text: str) -> str | None:
    if re.fullmatch("#?[0-9a-fA-F]{6}", text):
        return f"#{text[-6:].upper()}"
    triple = re.fullmatch(r"(?:rgb)?[(\[]?(\d+)[ ,;]+(\d+)[ ,;]+(\d+)[)\]]?", text)
    if triple and max(levels := [*map(int, triple.groups())]) < 256:
        return f"#{bytes(levels).hex().upper()}"
    if text:
        raise ValueError(f"the colour {text!r} is not of the form #RRGGBB, or R G B")
    return None


def _is_yes(text: str) -> bool:
    try:
        return TypeAdapter(bool).validate_python(text)
    except ValidationError:
        raise ValueError(f"ignore is {text!r}, not yes or no") from None


def _column(text: str) -> str:
    word = text.strip().lower().replace(" ", "_").replace("-", "_")
    return _SYNONYMS.get(word, word)


def _check_columns(uri: str, where: str, columns: list[str]) -> None:
    for column in filter(None, columns):
        # Other columns are the user's notes, but a misspelt one must not pass for that.
        if column not in _COLUMNS and get_close_matches(column, _COLUMNS, cutoff=0.8):
            raise GeosemiError(
                f"{uri}, {where}: {column!r} is unknown. {suggest(column, _COLUMNS)}"
            )
        if column in _COLUMNS and columns.count(column) > 1:
            raise GeosemiError(f"{uri}, {where}: {column} is given twice. Keep one.")


def _header(row: list[str]) -> list[str]:
    columns = [*map(_column, row)]
    for ours, theirs in _STAND_INS.items():
        if ours not in columns and (found := [name for name in theirs if name in columns]):
            columns[columns.index(found[0])] = ours
    return columns


def _csv_rows(uri: str) -> Rows:
    text = read_text(uri)
    if re.search("^INTERPOLATION:", text, re.MULTILINE):  # QGIS's export of a colour map
        yield from _colour_map_rows(uri)
        return
    try:
        yield from _table_rows(uri, text)
    except csv.Error as error:
        raise GeosemiError(f"{uri} is no table ({error}). Is a quote left open?") from error


def _table_rows(uri: str, text: str) -> Rows:
    partial: set[str] = set()

    def parse(row: list[str]) -> list[str] | None:
        partial.update({*(columns := _header(row))} & {"name", "value", "colour"})
        return columns if "name" in columns and {"value", "colour", "r"} & {*columns} else None

    if not (found := find_header(text, parse)):
        lacking = "value" if "name" in partial else "name"
        cause = f"has no column {lacking}" if partial else "has no header"
        raise GeosemiError(f"{uri} {cause}. Start it with the line: {','.join(_COLUMNS)}")
    reader, header = found
    _check_columns(uri, f"line {reader.line_num}", header)
    for row in reader:
        where, cells = f"line {reader.line_num}", [cell.strip() for cell in row]
        if any(cells[len(header) :]):
            raise GeosemiError(
                f"{uri}, {where}: more cells than the header has. Put quotes around a name "
                f"that holds {reader.dialect.delimiter!r}."
            )
        if any(cells) and not cells[0].startswith("# "):
            yield where, dict(zip(header, cells, strict=False))


def _colour_map_rows(uri: str) -> Rows:
    """Read lines of value, red, green, blue, and optionally alpha and name."""
    for number, line in enumerate(map(str.strip, read_text(uri).splitlines()), 1):
        if line and not line.startswith(("#", "INTERPOLATION:")):
            if not (match := _COLOUR_MAP_ROW.fullmatch(line)):
                raise GeosemiError(f"{uri}, line {number}: write it as `1 0 0 255 255 water`.")
            name = match[3] or f"class {match[1]}"
            colour = " ".join(re.findall(r"\d+", match[2]))
            yield f"line {number}", {"value": match[1], "colour": colour, "name": name}


def _style_rows(uri: str) -> Rows:
    """Read the palette of a QGIS layer style."""
    try:
        entries = ElementTree.fromstring(read_text(uri)).iter("paletteEntry")
    except ElementTree.ParseError as error:
        raise GeosemiError(f"{uri} is no XML ({error}). Save the style in QGIS again.") from error
    for number, entry in enumerate(entries, 1):
        cells = {_column(key): text for key, text in entry.items()}
        yield f"entry {number}", cells | {"name": entry.get("label", "")}


def _yaml_rows(uri: str) -> Rows:
    entries = read_yaml(uri)
    if isinstance(entries, dict) and list(entries) == ["classes"]:
        entries = entries["classes"]
    if isinstance(entries, dict):
        entries = [
            {"value": value, **(entry if isinstance(entry, dict) else {"name": entry})}
            for value, entry in entries.items()
        ]
    for number, entry in enumerate(entries if isinstance(entries, list) else [], 1):
        where = f"entry {number}"
        if isinstance(entry, dict):  # a colour may be a list
            entry = {
                k: " ".join(map(str, v)) if isinstance(v, list) and _column(k) == "colour" else v
                for k, v in entry.items()
            }
        if not isinstance(entry, dict) or not all(isinstance(v, str) for v in entry.values()):
            raise GeosemiError(f"{uri}, {where}: write it as {{value: 1, name: water}}.")
        _check_columns(uri, where, [*map(_column, entry)])
        cells = {_column(key): text.strip() for key, text in entry.items()}
        if cells.get("colour") == "":
            raise GeosemiError(f"{uri}, {where}: # starts a comment. Put quotes around the colour.")
        yield where, cells
