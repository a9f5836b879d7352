"""The user's GeoPackage, as the page sees it: classes, and labels on the scenes."""

from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from datasets_ingest.errors import GeosemiError
from datasets_ingest.labels.class_table import ClassTable
from datasets_ingest.labels.editable import Layer, Row, Transaction, shape_of, transaction
from datasets_ingest.labels.geopackage import new_geopackage
from datasets_ingest.labels.locating import Part
from datasets_ingest.labels.own_files import REFERENCE, SAMPLE, own_kind
from datasets_ingest.labels.vector_files import open_vectors
from datasets_ingest.labels.vectors import IMAGE_FIELD, PIXELS_NAME, SUGGESTED_CLASS, parse_label
from datasets_ingest.layouts.vector_layers import choose_layers, value_names
from datasets_ingest.rasters.ground import as_crs
from datasets_ingest.schema.colours import with_fitting_colours
from datasets_ingest.schema.legend import (
    LandClass,
    Legend,
    class_key,
    default_colour,
    number_classes,
)
from datasets_ingest.storage import uris
from geosemi.labelling.imagery import Imagery
from geosemi.labelling.placing import Placer

MOST_LABELS = 20_000


class Label(NamedTuple):
    layer: Layer
    number: int
    row: Row
    value: int | None  # None: still to be filled in
    parts: tuple[Part, ...]  # none if it lies on no scene

    @property
    def shape(self) -> Any:
        return shape_of(self.row[self.layer.geometry])


class Contents(NamedTuple):
    table: ClassTable
    layers: list[Layer]
    labels: list[Label]


class LabelFile:
    def __init__(
        self, path: str, imagery: Imagery, field: str | None, earlier: Iterable[Legend] = ()
    ) -> None:
        """Open the file, or make it. Class names keep their values of `earlier` runs."""
        if uris.is_remote(path) or not path.lower().endswith(".gpkg"):
            raise GeosemiError(
                f"--labels is {path}. Give a local file that ends in .gpkg; QGIS can export other "
                "labels as one."
            )
        self.path, self.imagery, self.placer = path, imagery, Placer(imagery)
        self._earlier, self._placed = [*earlier], lru_cache(2 * MOST_LABELS)(self._place)
        self._value_names: dict[int, str] = {}  # where a second field names the numbers
        if not uris.find_file(path):
            self._create(field or SUGGESTED_CLASS)
        with transaction(path) as work:  # which rolls back what a killed program left half done
            work.tables()
        self.is_sample = own_kind(path) == SAMPLE and not field
        self.field = REFERENCE if self.is_sample else self._find_field(field)
        with transaction(path) as work:
            contents = self.read(work)
        if not contents.layers:
            raise GeosemiError(f"{path} has no layer with a field {self.field}. Give a new file.")
        for layer in contents.layers:
            if (f'"{PIXELS_NAME}"' in (layer.crs or "")) == imagery.is_georeferenced:
                raise GeosemiError(
                    f"{path} is for scenes with{'out' * imagery.is_georeferenced} georeferencing, "
                    f"unlike {imagery.scenes[0].source.uri}. Give another file."
                )
        if contents.labels and not any(label.parts for label in contents.labels):
            raise GeosemiError(
                f"No feature of {path} lies on {imagery.scenes[0].source.uri} or another scene. "
                "Check its CRS, or give another file."
            )

    def _create(self, field: str) -> None:
        fields = [field, *[IMAGE_FIELD] * (not self.imagery.is_georeferenced)]
        style, crs = ElementTree.Element("qgis", styleCategories="Fields"), as_crs(self.placer.crs)
        with new_geopackage(self.path, "points", "Point", crs, style) as append:
            append(np.empty(0, object), {name: np.empty(0, object) for name in fields})

    def _find_field(self, wanted: str | None) -> str:
        with open_vectors((uris.Entry(self.path, ""),)) as file:
            chosen = {name: field for name, field in choose_layers(file, wanted).items() if field}
            for name, field in chosen.items():
                self._value_names |= value_names(file, name, field)
        found = [*chosen.values()]
        if len(set(found)) > 1:
            raise GeosemiError(
                f"{self.path} has the fields {' and '.join(found)}. Give --class-field one."
            )
        return found[0] if found else wanted or SUGGESTED_CLASS

    def _place(self, blob: bytes | None, crs: str | None, image: Any) -> tuple[Part, ...]:
        shape = shape_of(blob)
        return () if shape.is_empty else tuple(self.placer.to_scenes(shape, crs, image))

    def read(self, work: Transaction) -> Contents:
        layers = [layer for layer in work.layers() if self.field in layer.types]
        rows = [(layer, *pair) for layer in layers for pair in work.rows(layer.name).items()]
        if len(rows) > MOST_LABELS:
            raise GeosemiError(
                f"{self.path} has {len(rows):,} features, but the page's limit is {MOST_LABELS:,}. "
                "Give a new file; `train` takes several."
            )
        parsed = {
            c: parse_label(self.path, self.field, c) for c in {r[self.field] for *_, r in rows}
        }
        table = self._table(work, [label for label in parsed.values() if label is not None])
        named, merged = table.legend.name_values(), dict(table.merged)
        values = {c: named[class_key(x)] if isinstance(x, str) else x for c, x in parsed.items()}
        values = {cell: merged.get(value, value) for cell, value in values.items()}  # type: ignore[arg-type]
        labels = [
            Label(
                layer,
                number,
                row,
                values[row[self.field]],
                self._placed(row[layer.geometry], layer.crs, row.get(IMAGE_FIELD)),
            )
            for layer, number, row in rows
        ]
        return Contents(table, layers, labels)

    def _table(self, work: Transaction, labels: list[int | str]) -> ClassTable:
        """Take the file's classes, those of the class list, and any that only its labels have."""
        table, listed = ClassTable.read(self.path, work.database, self.field), self.imagery.legend
        given = with_fitting_colours(listed) if listed else None
        if self.is_sample and not given:
            given = _choices(work)
        if not table.classes and not given and labels:
            if all(isinstance(label, str) for label in labels):
                names = table.extended(self.path, labels).legend.names
                given = with_fitting_colours(number_classes(self.path, names, self._earlier))
            elif self._value_names:
                given = _legend(self._value_names)
        return (table.including(self.path, given) if given else table).extended(self.path, labels)


def _legend(names: dict[int, str]) -> Legend:
    classes = (
        LandClass(value=value, name=names[value], colour=default_colour(index))
        for index, value in enumerate(sorted(names))
    )
    return with_fitting_colours(Legend(classes=tuple(classes)))


def _choices(work: Transaction) -> Legend | None:
    """Read the map's classes from a sample's drop-down list."""
    styles = work.rows("layer_styles").values() if "layer_styles" in work.tables() else ()
    path = f".//field[@name='{REFERENCE}']//Option[@type='QString']"
    for style in styles:
        with suppress(ElementTree.ParseError):
            options = [
                o.attrib for o in ElementTree.fromstring(style["styleQML"] or "").iterfind(path)
            ]
            if names := {int(o["value"]): o["name"] for o in options if o["value"].isdecimal()}:
                return _legend(names)
    return None
