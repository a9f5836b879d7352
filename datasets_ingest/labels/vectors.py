"""Which vector files label an image, and how their features become mask values."""

import re
from typing import Any, NamedTuple

from datasets_ingest.errors import GeosemiError
from datasets_ingest.labels.point_tables import is_point_table
from datasets_ingest.labels.times import Period
from datasets_ingest.schema.file_names import visible, with_folders
from datasets_ingest.schema.legend import MAX_MASK_VALUE, NO_VALUE, class_key, clean_name
from datasets_ingest.schema.manifest import VectorLayer
from datasets_ingest.storage import uris

VECTOR_EXTENSIONS = (
    "gpkg",
    "shp",
    "geojson",
    "kml",
    "kmz",
    "fgb",
    "gdb",
    "json",
    "csv",
    "tsv",
    "txt",
)
VECTOR = re.compile(rf"\.({'|'.join(VECTOR_EXTENSIONS)})$", re.IGNORECASE)
TABLE = re.compile(r"\.(csv|tsv|txt)$", re.IGNORECASE)
SUGGESTED_RANK, SUGGESTED_CLASS = "suggestion", "class"  # the fields that `suggest` writes
# Labels of images without georeferencing: x is the column and -y the row, as QGIS shows them.
PIXELS_NAME, IMAGE_FIELD = "image pixels", "image"
PIXELS = f'LOCAL_CS["{PIXELS_NAME}",UNIT["metre",1]]'
SIDE_FILES = (".shx", ".dbf", ".prj", ".cpg")
_MAY_BE_ANYTHING = re.compile(r"\.(json|csv|tsv|txt)$", re.IGNORECASE)
# How spreadsheets, R, pandas and people leave a cell empty.
_MISSING = re.compile(r"|#?n/?a|<na>|nan|null|\?+|-+|#[a-z/0]+[!?]", re.IGNORECASE)
_NUMBER = re.compile(r"-?\d+([.,]\d*)?([eE][-+]?\d+)?")
_HEAD_BYTES, _MOST_SNIFFED = 4096, 20

Files = tuple[uris.Entry, ...]  # a vector file, then its side files


class VectorSource(NamedTuple):
    """One layer of a vector file."""

    files: Files
    is_shared: bool  # between images, and so may miss some of them
    layer: str = ""
    field: str | None = None
    label: int | str = 1  # of every feature, where there is no field
    names: tuple[tuple[str, int], ...] = ()  # the value of each class name
    crs: str | None = None  # None: that of the image
    time_fields: tuple[str, ...] = ()
    is_painted: bool = False  # on the labelling page, where a later stroke covers an earlier one

    @property
    def uri(self) -> str:
        return self.files[0].uri

    @property
    def is_in_pixels(self) -> bool:
        return self.crs == PIXELS

    def record(self) -> VectorLayer:
        return VectorLayer(**{key: getattr(self, key) for key in VectorLayer.model_fields})

    @classmethod
    def of(cls, record: VectorLayer) -> "VectorSource":
        files = tuple(uris.Entry(*file) for file in record.files)
        return cls(files, True, record.layer, record.field, record.label, record.names, record.crs)


class VectorLabels(NamedTuple):
    sources: tuple[VectorSource, ...]  # later ones lie on top
    uncovered: int = NO_VALUE
    line_width: float | None = None  # metres. None: one pixel
    point_radius: float | None = None
    period: Period | None = None  # of the image, if labels have times

    @property
    def uri(self) -> str:
        return self.sources[0].uri


def names_image(cell: Any, uri: str) -> bool:
    """Tell whether a cell of IMAGE_FIELD is the end of an image's path."""
    return uri.endswith(f"/{cell}")


def find_vectors(files: dict[str, uris.Entry], sniff: bool = True) -> dict[str, Files]:
    """Find vector files. With `sniff`, a .json or a table counts only if it starts like one."""
    by_lower = {path.lower(): entry for path, entry in files.items()}
    found = {}
    verdicts: dict[tuple[str, str], list[bool]] = {}  # by folder and extension
    for path, entry in visible(with_folders(uris.told_apart(files), "gdb"), VECTOR).items():
        if sniff and (match := _MAY_BE_ANYTHING.search(path)):
            earlier = verdicts.setdefault((path.rpartition("/")[0], match[1]), [])
            if (len(earlier) < _MOST_SNIFFED and len(verdicts) <= _MOST_SNIFFED) or any(earlier):
                earlier.append(_holds_features(entry.uri))
            if not earlier or not earlier[-1]:
                continue
        sides = SIDE_FILES if path.lower().endswith(".shp") else ()
        present = (by_lower.get(path[:-4].lower() + suffix) for suffix in sides)
        found[path] = (entry, *filter(None, present))
        if path.lower().endswith(".gdb"):
            found[path] += tuple(e for e in files.values() if e.uri.startswith(f"{entry.uri}/"))
    return found


def _holds_features(uri: str) -> bool:
    head = uris.read_bytes(uri, _HEAD_BYTES).replace(b"\0", b"").decode("ascii", "ignore")
    return is_point_table(head) if TABLE.search(uri) else '"FeatureCollection"' in head


def is_name(text: str) -> bool:
    return not (_MISSING.fullmatch(text) or _NUMBER.fullmatch(text))


def parse_label(uri: str, field: str, cell: Any) -> int | str | None:
    """Parse a cell as a mask value, a class's name, or None for an empty cell."""
    text = "" if cell is None else clean_name(str(cell))
    if _MISSING.fullmatch(text):
        return None
    if is_name(text):
        return text
    if not (number := float(text.replace(",", "."))).is_integer() or number > MAX_MASK_VALUE:
        raise GeosemiError(
            f"{uri} has {text} in its field {field}, but a class is a name or a whole number up "
            f"to {MAX_MASK_VALUE}. Choose another --class-field."
        )
    return int(number) if number >= 0 else None


def value_of(source: VectorSource, cell: Any) -> int:
    label = parse_label(source.uri, source.field, cell) if source.field else source.label
    if isinstance(label, str):
        return dict(source.names)[class_key(label)]
    return NO_VALUE if label is None else label
