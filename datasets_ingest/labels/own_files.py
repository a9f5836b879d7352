"""Recognises the GeoPackages that geosemi has written, and whether they have been edited."""

import hashlib
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from datasets_ingest.storage import uris

POLYGONS, SAMPLE, REVIEW = "land_cover", "points", "review"  # layers
POLYGON_FIELDS = ["value", "class", "area_ha"]
REFERENCE, DESIGN = "reference", "design"  # fields of a sample

_FIELDS = {
    POLYGONS: POLYGON_FIELDS,
    SAMPLE: [REFERENCE, DESIGN],
    REVIEW: ["rank", "predicted", "doubt"],
}
_STAMP = "SELECT description FROM layer_styles"


@contextmanager
def opened(uri: str) -> Iterator[sqlite3.Connection]:
    """Open a GeoPackage as the database that it is. Errors are for its real reader to report."""
    with tempfile.TemporaryDirectory(prefix="geosemi-") as folder, suppress(sqlite3.Error):
        if not (path := Path(uri)).is_file():
            uris.copy(uri, str(path := Path(folder, "copy.gpkg")))
        with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as database:
            yield database


def own_kind(uri: str) -> str | None:
    """Tell whether a file is a map's POLYGONS, a SAMPLE or a REVIEW, by its layer and fields."""
    if uri.endswith(".gpkg"):
        with opened(uri) as database:
            for layer, fields in _FIELDS.items():
                found = database.execute("SELECT name FROM pragma_table_info(?)", (layer,))
                if {*fields} <= {name for (name,) in found}:
                    return layer
    return None


def is_own_polygons(uri: str) -> bool:
    return own_kind(uri) == POLYGONS


def content_of(uri: str) -> str:
    """Hash the layers' names and the polygons. QGIS changes a file's bytes by merely opening it."""
    digest = hashlib.sha256()
    with opened(uri) as database:
        layers = "SELECT table_name FROM gpkg_contents WHERE table_name != 'layer_styles'"
        for query in (layers, f"SELECT * FROM {POLYGONS} ORDER BY 1"):
            for row in database.execute(query):
                digest.update(
                    b"".join(c if isinstance(c, bytes) else repr(c).encode() for c in row)
                )
    return digest.hexdigest()[:16]


def stamp_of(uri: str) -> list[str]:
    """Return what polygons were made from, and their content then. Empty if they do not say."""
    with opened(uri) as database:
        return " ".join(row[0] or "" for row in database.execute(_STAMP)).split()
    return []


def has_edits(uri: str) -> bool:
    return stamp_of(uri)[1:] != [content_of(uri)]
