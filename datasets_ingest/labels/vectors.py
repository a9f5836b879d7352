"""Which vector files label an image, and how their features become mask values."""

import math
import re
from typing import Any, NamedTuple

from datasets_ingest.errors import GeosemiError
from datasets_ingest.schema.file_names import visible
from datasets_ingest.schema.legend import MAX_MASK_VALUE, class_key
from datasets_ingest.storage.uris import Entry

VECTOR = re.compile(r"\.(gpkg|shp|geojson)$", re.IGNORECASE)
_SIDE_FILES = (".shx", ".dbf", ".prj", ".cpg")

Files = tuple[Entry, ...]  # a vector file, then its side files


class Polygons(NamedTuple):
    files: Files
    is_shared: bool  # between images, and so may miss some of them
    layer: str = ""
    field: str | None = None  # None: every polygon is of class 1
    names: tuple[tuple[str, int], ...] = ()  # the value of each name in the field

    @property
    def uri(self) -> str:
        return self.files[0].uri


class VectorLabels(NamedTuple):
    sources: tuple[Polygons, ...]  # later ones lie on top
    uncovered: int = -1

    @property
    def uri(self) -> str:
        return self.sources[0].uri


def find_vectors(files: dict[str, Entry]) -> dict[str, Files]:
    by_lower = {path.lower(): entry for path, entry in files.items()}
    found = {}
    for path, entry in visible(files, VECTOR).items():
        sides = _SIDE_FILES if path.lower().endswith(".shp") else ()
        present = (by_lower.get(path[:-4].lower() + suffix) for suffix in sides)
        found[path] = (entry, *filter(None, present))
    return found


def parse_label(uri: str, field: str, cell: Any) -> int | str | None:
    """Parse a cell as a mask value, a class's name, or None for an empty cell."""
    text = "" if cell is None else " ".join(str(cell).split())
    if not text or (isinstance(cell, float) and math.isnan(cell)):
        return None
    if not re.fullmatch(r"-?\d+(\.\d*)?(e[-+]?\d+)?", text):
        return text
    if not (number := float(text)).is_integer() or number > MAX_MASK_VALUE:
        raise GeosemiError(
            f"{uri} has {text} in its field {field}, but a class is a name or a whole number up "
            f"to {MAX_MASK_VALUE}. Choose another --class-field."
        )
    return int(number) if number >= 0 else None


def value_of(source: Polygons, cell: Any) -> int | None:
    if not source.field:
        return 1
    label = parse_label(source.uri, source.field, cell)
    return dict(source.names)[class_key(label)] if isinstance(label, str) else label
