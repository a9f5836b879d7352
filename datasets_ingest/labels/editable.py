"""A GeoPackage that is edited row by row, while QGIS may edit it too.

It is written as the SQLite database that it is, since pyogrio cannot change a row.
"""

import os
import sqlite3
import struct
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import shapely

from datasets_ingest.errors import GeosemiError

_ENVELOPE_BYTES = (0, 32, 48, 48, 64)
_SECONDS_FOR_A_LOCK = 3

_TOUCH = (  # the extent is unknown after an edit, and readers then measure it
    "UPDATE gpkg_contents SET last_change = strftime('%Y-%m-%dT%H:%M:%fZ', 'now'), "
    "min_x = NULL, min_y = NULL, max_x = NULL, max_y = NULL WHERE table_name = ?"
)

Row = Mapping[str, Any]


class NotSavedError(GeosemiError):
    """The file is as it was, and the same edit may succeed later."""


class Layer(NamedTuple):
    name: str
    geometry: str  # its column
    kind: str  # such as POINT
    srs: int
    has_z: bool
    crs: str | None
    types: dict[str, str]  # of all columns

    def blob(self, shape: Any) -> bytes:
        if self.kind.startswith("MULTI"):
            shape = getattr(shapely, f"multi{shape.geom_type.lower()}s")([shape])
        shape = shapely.force_3d(shape) if self.has_z else shape
        return struct.pack("<2sBBi", b"GP", 0, 1, self.srs) + bytes(
            shapely.to_wkb(shape, flavor="iso")
        )


class Change(NamedTuple):
    table: str
    number: int
    before: Row | None
    after: Row | None


@lru_cache(1 << 15)
def shape_of(blob: bytes | None) -> Any:
    """Decode a GeoPackage's geometry. One that cannot be read is empty."""
    start = 8 + _ENVELOPE_BYTES[min(4, blob[3] >> 1 & 7)] if blob and len(blob) > 8 else 0
    try:
        shape = shapely.from_wkb(blob[start:], on_invalid="ignore") if blob else None
    except NotImplementedError:  # curves
        shape = None
    return shapely.Point() if shape is None else shapely.force_2d(shape)


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


class Transaction:
    """Reads and changes rows, and records the changes, so that they can be undone."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self.database, self.changes = database, list[Change]()

    def layers(self) -> list[Layer]:
        found = self.database.execute(
            "SELECT table_name, column_name, upper(geometry_type_name), srs_id, z = 1, "
            "CASE WHEN upper(organization) = 'EPSG' THEN 'EPSG:' || organization_coordsys_id "
            "WHEN srs_id > 0 AND srs_id != 99999 THEN nullif(definition, 'undefined') END "
            "FROM gpkg_geometry_columns LEFT JOIN gpkg_spatial_ref_sys USING (srs_id) ORDER BY 1"
        )
        types = "SELECT name, upper(type) FROM pragma_table_info(?)"
        return [
            Layer._make([*row, dict(self.database.execute(types, row[:1]))])
            for row in found.fetchall()
        ]

    def add_layer(self, name: str, kind: str, srs: int, fields: Mapping[str, str]) -> Layer:
        columns = ", ".join(f"{quoted(field)} {its}" for field, its in fields.items())
        self.add_table(name, f"geom {kind}, {columns}", "features", srs)
        row = "INSERT INTO gpkg_geometry_columns VALUES (?, 'geom', ?, ?, 0, 0)"
        self.database.execute(row, (name, kind, srs))
        return next(layer for layer in self.layers() if layer.name == name)

    def add_table(self, name: str, columns: str, kind: str = "attributes", srs: int = 0) -> None:
        key = "fid INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL"
        self.database.execute(f"CREATE TABLE {quoted(name)} ({key}, {columns})")
        self.database.execute(
            "INSERT INTO gpkg_contents (table_name, data_type, identifier, srs_id) "
            "VALUES (?, ?, ?, ?)",
            (name, kind, name, srs),
        )

    def tables(self) -> set[str]:
        return {name for (name,) in self.database.execute("SELECT lower(name) FROM sqlite_master")}

    def rows(self, table: str, number: int | None = None) -> dict[int, Row]:
        """Return all rows or one, by their numbers, and without the column that holds those."""
        listed = self.database.execute(
            "SELECT name FROM pragma_table_info(?) WHERE NOT pk", [table]
        )
        names = [name for (name,) in listed]
        query = f"SELECT rowid, {', '.join(map(quoted, names))} FROM {quoted(table)}"
        found = (
            self.database.execute(query)
            if number is None
            else self.database.execute(f"{query} WHERE rowid = ?", [number])
        )
        return {key: dict(zip(names, cells, strict=True)) for key, *cells in found}

    def put(self, table: str, number: int | None, cells: Row | None) -> None:
        """Add a row, change some of its cells, or delete it if `cells` is None."""
        before = None if number is None else self.rows(table, number).get(number)
        name, values = quoted(table), [*(cells or {}).values(), number]
        if cells is None:
            self.database.execute(f"DELETE FROM {name} WHERE rowid = ?", values)
        elif before:
            changed = ", ".join(f"{quoted(column)} = ?" for column in cells)
            self.database.execute(f"UPDATE {name} SET {changed} WHERE rowid = ?", values)
        else:
            columns, marks = ", ".join(map(quoted, cells)), "?, " * len(cells)
            adding = f"INSERT INTO {name} ({columns}, rowid) VALUES ({marks}?)"
            number = self.database.execute(adding, values).lastrowid
        assert number is not None
        if (after := self.rows(table, number).get(number)) != before:
            self.changes.append(Change(table, number, before, after))

    def revert(self, changes: Sequence[Change]) -> bool:
        """Undo changes. Returns False at one that is no longer in place: roll back then."""
        for table, number, before, after in reversed(changes):
            if table.lower() not in self.tables() or self.rows(table, number).get(number) != after:
                return False
            self.put(table, number, before)
        return True


def stamp_of(path: str) -> object:
    """Return what changes with the file's content. QGIS writes to a log beside it."""
    stamps = []
    for each in (path, f"{path}-wal"):
        with suppress(OSError):
            stamps.append(((stat := os.stat(each)).st_ino, stat.st_size, stat.st_mtime_ns))
    return stamps


@contextmanager
def transaction(path: str, writes: bool = False) -> Iterator[Transaction]:
    """All changes are on the disk once the block has ended, or else none is."""
    try:
        address = f"{Path(path).as_uri()}?mode=rw"
        with closing(sqlite3.connect(address, _SECONDS_FOR_A_LOCK, uri=True)) as database:
            _add_functions(database)
            database.execute("PRAGMA synchronous = EXTRA")
            database.execute("BEGIN IMMEDIATE" if writes else "BEGIN")
            yield (work := Transaction(database))
            for table in {change.table for change in work.changes}:
                database.execute(_TOUCH, [table])
            database.commit()
            if work.changes:
                database.execute("PRAGMA wal_checkpoint")
    except sqlite3.OperationalError as error:
        raise NotSavedError(
            f"{path} cannot be {'written' if writes else 'read'} ({error}). Check the free space, "
            "that it is still there and writable, and that no other program is saving it."
        ) from error
    except sqlite3.Error as error:
        raise GeosemiError(
            f"{path} refuses the edit, or is damaged ({error}). Check it in QGIS."
        ) from error


def _add_functions(database: sqlite3.Connection) -> None:
    """Define what the triggers of a spatial index call."""
    database.create_function("ST_IsEmpty", 1, lambda blob: shape_of(blob).is_empty)
    for at, name in enumerate(("ST_MinX", "ST_MinY", "ST_MaxX", "ST_MaxY")):
        database.create_function(name, 1, lambda blob, at=at: shape_of(blob).bounds[at])
