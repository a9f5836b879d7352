"""The classes that a GeoPackage of labels keeps in a table of its own."""

import sqlite3
from collections.abc import Iterable
from itertools import count
from typing import NamedTuple, Self

from pydantic import ValidationError

from datasets_ingest.errors import GeosemiError
from datasets_ingest.labels.own_files import opened
from datasets_ingest.schema.file_names import folded
from datasets_ingest.schema.legend import (
    MAX_CLASS_VALUE,
    MAX_CLASSES,
    LandClass,
    Legend,
    class_key,
    default_colour,
)
from datasets_ingest.storage.documents import first_problem

CLASS_TABLE = "geosemi_classes"
COLUMNS = "value INTEGER NOT NULL, name TEXT, colour TEXT, merged_into INTEGER, field TEXT"


class ClassTable(NamedTuple):
    classes: tuple[LandClass, ...] = ()
    merged: tuple[tuple[int, int], ...] = ()  # these values are never given out again

    @classmethod
    def read(cls, uri: str, database: sqlite3.Connection, field: str | None) -> Self:
        """Read the classes of a field. They are none if the file has no such table."""
        if not database.execute("SELECT 1 FROM pragma_table_info(?)", [CLASS_TABLE]).fetchone():
            return cls()
        query = f"SELECT value, name, colour, merged_into FROM {CLASS_TABLE} WHERE field = ?"
        rows = database.execute(f"{query} ORDER BY value", [field]).fetchall()
        try:
            classes = (
                LandClass(value=value, name=name, colour=str(colour).upper())
                for value, name, colour, into in rows
                if into is None
            )
            table = cls(tuple(classes), tuple((r[0], r[3]) for r in rows if r[3] is not None))
            table.legend  # noqa: B018
        except ValidationError as error:
            cause = first_problem(error)
            raise GeosemiError(f"{uri}, table {CLASS_TABLE}: {cause}. Correct it.") from error
        return table

    @property
    def legend(self) -> Legend:
        return Legend(classes=self.classes, merged=dict(self.merged))

    def including(self, uri: str, legend: Legend) -> Self:
        """Add a class list's classes. Those that the table has keep their names and colours."""
        own, named = self.legend, self.legend.name_values()
        for listed in legend.classes:
            if (value := named.get(class_key(listed.name), listed.value)) != listed.value:
                raise GeosemiError(
                    f"{listed.name} has the value {value} in {uri}, and {listed.value} in the "
                    "class list. A class keeps its value, so correct the list."
                )
        classes = [*self.classes, *(c for c in legend.classes if c.value not in own.known_values)]
        into = dict(self.merged)
        merged = {
            v: into.get(to, to) for v, to in legend.merged.items() if v not in own.known_values
        }
        return type(self)(
            tuple(sorted(classes, key=lambda c: c.value)), (*self.merged, *merged.items())
        )

    def extended(self, uri: str, labels: Iterable[int | str]) -> Self:
        """Add a class for each value or name that has none. New names get the next values."""
        found, known = set(labels), self.legend
        values = sorted({label for label in found if isinstance(label, int)} - known.known_values)
        spelt = sorted((x for x in found if isinstance(x, str)), key=lambda n: (folded(n), n))
        taken = known.name_values()
        names = {class_key(name): name for name in spelt if class_key(name) not in taken}
        unused = count(max([0, *known.known_values, *values]) + 1)
        new = [(v, f"class {v}") for v in values] + [(next(unused), n) for n in names.values()]
        if len(self.classes) + len(new) > MAX_CLASSES or any(v > MAX_CLASS_VALUE for v, _ in new):
            raise GeosemiError(
                f"{uri} would have {len(self.classes) + len(new):,} classes, but the limit is "
                f"{MAX_CLASSES}, with values up to {MAX_CLASS_VALUE}. Merge some, or choose "
                "another --class-field."
            )
        added = (
            LandClass(value=value, name=name, colour=default_colour(index))
            for index, (value, name) in enumerate(new, len(self.classes))
        )
        return self._replace(classes=tuple(sorted([*self.classes, *added], key=lambda c: c.value)))


def class_table(uri: str, field: str | None) -> ClassTable | None:
    if uri.lower().endswith(".gpkg"):
        with opened(uri) as database:
            if (table := ClassTable.read(uri, database, field)).classes:
                return table
    return None
