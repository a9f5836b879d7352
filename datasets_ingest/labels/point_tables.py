"""Reading labelled points from a table, as spreadsheets, QGIS and Earth Engine save it."""

import csv
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import shapely
from shapely.errors import ShapelyError

from datasets_ingest.errors import GeosemiError
from datasets_ingest.schema.file_names import words
from datasets_ingest.storage.documents import find_header, read_text
from datasets_ingest.storage.uris import Entry

# Pairs of column names, the preferred first. The first of them are in degrees.
_DEGREES = ({"longitude", "lon", "long", "lng"}, {"latitude", "lat"})
_AXES = (_DEGREES, ({"easting", "east"}, {"northing", "north"}), ({"x", "xcoord"}, {"y", "ycoord"}))
_QUALIFIERS = words("decimal dd deg degrees wgs utm m coord coordinate point center centre gps")
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]|#+$)")  # but not a spreadsheet's #VALUE!
_GEOMETRY = {"wkt", "geometry", "geom", "geo"}
_DEGREES_MINUTES_SECONDS = re.compile(
    r"([NSEW])?(-?[\d.]+)"
    r"(?:[°º](?:([\d.]+)['\u2032\u2019](?:([\d.]+)(?:\"|\u2033|\u201d|''))?)?)?([NSEW])?"
)

# With spaces or colons alone. Minutes have under three digits, unlike a group of thousands.
_SEXAGESIMAL = re.compile(
    r"([NSEW]?) ?(-?\d{1,3})[ :]+([0-5]?\d(?:[.,]\d+)?)(?:[ :]+([0-5]?\d(?:[.,]\d+)?))? ?([NSEW]?)"
)


class PointTable(NamedTuple):
    shapes: list[Any]
    columns: dict[str, list[str]]
    in_degrees: bool  # by the names of its columns


class _Header(NamedTuple):
    names: list[str]
    coordinates: list[int]  # the positions of x and y, or of a geometry
    in_degrees: bool


def _parse_header(row: Sequence[str]) -> _Header | None:
    keys = ["".join(w for w in words(c) if w not in _QUALIFIERS and not w.isdecimal()) for c in row]
    names = [" ".join(cell.split()) for cell in row]
    for axes in _AXES:
        found = [[i for i, key in enumerate(keys) if key in axis] for axis in axes]
        if all(len(positions) == 1 for positions in found):
            return _Header(names, [found[0][0], found[1][0]], axes is _DEGREES)
    # Survey apps put their question's name first, as in plot/_place_latitude.
    ends = [(words(cell) or ("",))[-1] for cell in row]
    found = [[i for i, end in enumerate(ends) if end == axis] for axis in ("longitude", "latitude")]
    if all(len(positions) == 1 for positions in found):
        return _Header(names, [found[0][0], found[1][0]], True)
    geometry = [i for i, key in enumerate(keys) if key in _GEOMETRY]
    return _Header(names, geometry[:1], False) if geometry and len(row) > 1 else None


def is_point_table(head: str) -> bool:
    return find_header(head, _parse_header) is not None


@lru_cache(4)
def read_point_table(file: Entry) -> PointTable:
    text = read_text(file.uri, fix="Save the points as a GeoPackage.")
    if not (opened := find_header(text, _parse_header)):
        raise GeosemiError(
            f"{file.uri} has no header with coordinates. Start it with longitude,latitude,class or "
            "x,y,class, or give it a WKT column."
        )
    (reader, header), shapes, rows = opened, [], []
    try:
        for row in reader:
            cells = [cell.strip() for cell in row] + [""] * (len(header.names) - len(row))
            if any(cells) and not _COMMENT.match(cells[0]) and _parse_header(row) != header:
                if any(cells[len(header.names) :]):
                    raise ValueError("there are more cells than the header has")
                shapes.append(_shape([cells[i] for i in header.coordinates], header.in_degrees))
                rows.append(cells)
    except (ValueError, csv.Error, ShapelyError) as error:
        raise GeosemiError(
            f"{file.uri}, line {reader.line_num}: {error}. Correct the row, or remove it."
        ) from error
    columns = {
        name: [row[i] for row in rows]
        for i, name in enumerate(header.names)
        if name and i not in header.coordinates
    }
    if repeated := [name for name in columns if header.names.count(name) > 1]:
        raise GeosemiError(f"{file.uri} has the column {repeated[0]} twice. Keep one.")
    return PointTable(shapes, columns, header.in_degrees)


def _shape(cells: list[str], in_degrees: bool) -> Any:
    if len(cells) == 1:
        return (shapely.from_geojson if cells[0].startswith("{") else shapely.from_wkt)(cells[0])
    x, y = map(_coordinate, cells)
    if in_degrees and (abs(x) > 360 or abs(y) > 90):
        raise ValueError(
            f"longitude {cells[0]} and latitude {cells[1]} are not degrees. Are they swapped? "
            "Columns in metres are called x and y"
        )
    return shapely.Point(x, y)


def _coordinate(cell: str) -> float:
    if parts := _SEXAGESIMAL.fullmatch(cell.strip()):
        seconds = f'{parts[4]}"' if parts[4] else ""
        cell = f"{parts[1]}{parts[2]}°{parts[3]}'{seconds}{parts[5]}"
    text = re.sub(r"\s|(?<=\d)'(?=\d{3})(?!.*[°\"])", "", cell).replace("\u2212", "-").lstrip("'")
    marks = re.findall("[.,]", text)
    if len(marks) > 1 and "°" not in text:  # all but a last, different one group thousands
        text = text.replace(marks[0], "")
    text = text.replace(",", ".")
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text):
        return float(text)
    if match := _DEGREES_MINUTES_SECONDS.fullmatch(text):
        size = sum(abs(float(n or 0)) / 60**i for i, n in enumerate(match.group(2, 3, 4)))
        return -size if match[2][0] == "-" or (match[1] or match[5]) in ("S", "W") else size
    raise ValueError(f"{cell!r} is not a coordinate")
