"""Reading the user's class list, from CSV or YAML."""

import csv
import io
import re
from collections.abc import Iterator
from difflib import get_close_matches
from typing import Any

from pydantic import TypeAdapter, ValidationError

from datasets_ingest.classes import LandClass, Legend, default_colour
from datasets_ingest.documents import first_problem, read_text, read_yaml
from datasets_ingest.errors import GeosemiError, suggest

FILE_NAMES = ("classes.csv", "classes.yaml", "classes.yml")  # found at the top of a data set
_COLUMNS = ("value", "name", "colour", "ignore")
_SYNONYMS = {"id": "value", "color": "colour", "ignored": "ignore"}

Rows = Iterator[tuple[str, dict[str, Any]]]  # where each row stands, and its cells


def read_legend(uri: str) -> Legend:
    classes: list[LandClass] = []
    ignored: list[int] = []
    rows = _yaml_rows(uri) if uri.lower().endswith((".yaml", ".yml")) else _csv_rows(uri)
    for where, cells in rows:
        try:
            if not re.fullmatch(r"\d+([.,]0{1,2})?", cells.get("value", "")):
                raise ValueError(f"the value {cells.get('value', '')!r} is not a whole number")
            value = int(re.split("[.,]", cells["value"])[0])
            if _is_yes(cells.get("ignore") or "no"):
                ignored.append(value)
                continue
            colour = cells.get("colour") or default_colour(len(classes))
            if not re.fullmatch("#?[0-9a-fA-F]{6}", colour):
                raise ValueError(f"the colour {colour!r} is not of the form #RRGGBB")
            name = " ".join(cells.get("name", "").split())
            classes.append(LandClass(value=value, name=name, colour=f"#{colour[-6:].upper()}"))
        except ValueError as error:
            cause = first_problem(error) if isinstance(error, ValidationError) else error
            raise GeosemiError(f"{uri}, {where}: {cause}. Correct it.") from error
    if not classes:
        raise GeosemiError(f"{uri} lists no class. Give each class a value and a name.")
    try:
        classes.sort(key=lambda land_class: land_class.value)
        return Legend(classes=tuple(classes), ignored=tuple(sorted(ignored)))
    except ValidationError as error:
        raise GeosemiError(f"{uri}: {first_problem(error)}. Correct it.") from error


def _is_yes(text: str) -> bool:
    try:
        return TypeAdapter(bool).validate_python(text)
    except ValidationError:
        raise ValueError(f"ignore is {text!r}, not yes or no") from None


def _column(text: str) -> str:
    word = text.strip().lower()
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


def _csv_rows(uri: str) -> Rows:
    text = read_text(uri)
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        # Spreadsheets put titles and `sep=` lines above the header.
        header = next(
            (h for row in reader if {"value", "name"} <= set(h := [*map(_column, row)])), None
        )
        if header:
            break
    else:
        raise GeosemiError(f"{uri} has no header. Start it with the line: {','.join(_COLUMNS)}")
    _check_columns(uri, f"line {reader.line_num}", header)
    for row in reader:
        where, cells = f"line {reader.line_num}", [cell.strip() for cell in row]
        if any(cells[len(header) :]):
            raise GeosemiError(
                f"{uri}, {where}: more cells than the header has. Put quotes around a name "
                f"that holds {delimiter!r}."
            )
        if any(cells) and not cells[0].startswith("# "):
            yield where, dict(zip(header, cells, strict=False))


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
        if not isinstance(entry, dict) or not all(isinstance(v, str) for v in entry.values()):
            raise GeosemiError(f"{uri}, {where}: write it as {{value: 1, name: water}}.")
        _check_columns(uri, where, [*map(_column, entry)])
        cells = {_column(key): text.strip() for key, text in entry.items()}
        if cells.get("colour") == "":
            raise GeosemiError(f"{uri}, {where}: # starts a comment. Put quotes around the colour.")
        yield where, cells
