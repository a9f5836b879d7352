"""The edits that the page can ask for. Each is one transaction on the file as it then is."""

from itertools import count
from typing import Annotated, Any, Literal

import shapely
from pydantic import BaseModel, Field

from datasets_ingest.errors import GeosemiError
from datasets_ingest.labels.class_table import CLASS_TABLE, COLUMNS, ClassTable
from datasets_ingest.labels.editable import Layer, Transaction
from datasets_ingest.labels.rasterize import single_parts
from datasets_ingest.labels.vectors import IMAGE_FIELD, is_name
from datasets_ingest.schema.colours import colour_for
from datasets_ingest.schema.legend import LandClass, class_key, clean_name
from geosemi.labelling.label_file import MOST_LABELS, Label, LabelFile

MOST_VERTICES = 10_000
_LEAST_AREA = 0.25  # of a pixel: what is left of a polygon below this is dropped

Coordinate = Annotated[float, Field(ge=-1e8, le=1e8, allow_inf_nan=False)]
Name = Annotated[str, Field(max_length=80)]


class Draw(BaseModel):
    """A point, a stroke of the brush or a polygon, on the canvas. Without a `value` it erases."""

    kind: Literal["point", "brush", "polygon"]
    path: Annotated[
        list[tuple[Coordinate, Coordinate]], Field(min_length=1, max_length=MOST_VERTICES)
    ]
    value: int | None = None
    radius: Annotated[float, Field(gt=0, le=10_000)] = 1


class Relabel(BaseModel):
    kind: Literal["relabel"]
    layer: str
    number: int
    value: int | None
    was: int | None  # as the page showed it


class SetClass(BaseModel):
    """Without a `value`, a new class."""

    kind: Literal["class"]
    value: int | None = None
    name: Name | None = None
    colour: Annotated[str, Field(pattern=r"^#[0-9a-fA-F]{6}$")] | None = None


class Merge(BaseModel):
    kind: Literal["merge"]
    value: int
    into: int


Edit = Draw | Relabel | SetClass | Merge


class Editor:
    def __init__(self, file: LabelFile, work: Transaction) -> None:
        self._file, self._work = file, work
        self._table, self._layers, self._labels = file.read(work)
        if not self._layers:
            raise GeosemiError(f"{file.path} has lost its field {file.field}. Restore it.")

    def apply(self, edit: Edit) -> None:
        if self._file.is_sample and not isinstance(edit, Relabel):
            raise GeosemiError("A sample's points and classes are fixed. Only fill them in.")
        if not self._file.is_sample:
            self._write_table(self._table)
            self._work.changes.clear()  # undoing an edit must not free those values
        match edit:
            case Draw():
                self._draw(edit)
            case Relabel():
                self._relabel(edit)
            case SetClass():
                self._set_class(edit)
            case Merge():
                self._merge(edit)

    def _class(self, value: int) -> LandClass:
        value = dict(self._table.merged).get(value, value)
        if not (found := [each for each in self._table.classes if each.value == value]):
            raise GeosemiError("That class is no longer in the file. Choose another.")
        return found[0]

    def _cell(self, layer: Layer, value: int | None) -> int | str | None:
        """Write names where the field takes text: they are what QGIS shows."""
        if value is None:
            return None
        chosen = self._class(value)
        is_text = layer.types[self._file.field].startswith("TEXT") and not self._file.is_sample
        is_named = is_name(chosen.name) and chosen.name != f"class {chosen.value}"
        return chosen.name if is_text and is_named else chosen.value

    def _set(self, label: Label, value: int | None) -> None:
        self._work.put(
            label.layer.name, label.number, {self._file.field: self._cell(label.layer, value)}
        )

    def _relabel(self, edit: Relabel) -> None:
        found = [x for x in self._labels if (x.layer.name, x.number) == (edit.layer, edit.number)]
        if not found or found[0].value not in (edit.was, edit.value):
            raise GeosemiError("That label was changed elsewhere meanwhile, and stays as it is.")
        self._set(found[0], edit.value)

    def _draw(self, edit: Draw) -> None:
        value = None if edit.value is None else self._class(edit.value).value
        if edit.kind == "point":
            shape = shapely.Point([int(x // 1) + 0.5 for x in edit.path[0]])
        elif edit.kind == "brush":
            line = shapely.LineString(edit.path * 2 if len(edit.path) == 1 else edit.path)
            shape = line.simplify(0.25).buffer(max(0.75, edit.radius), quad_segs=4)
        else:
            ring = shapely.Polygon(edit.path if len(edit.path) > 2 else None)
            shape = shapely.make_valid(ring, method="structure", keep_collapsed=False)
        parts = [] if shape.is_empty else [*self._file.placer.from_canvas(shape)]
        if not parts and value is not None:
            raise GeosemiError("That lies on no scene, or has no area.")
        if value is not None and len(self._labels) >= MOST_LABELS:
            raise GeosemiError(f"The page's limit is {MOST_LABELS:,} labels. Start a second file.")
        for scene, part in parts:
            is_point = edit.kind == "point"
            ground = part.buffer(0.5, cap_style="square") if is_point else part
            if not self._clear(scene, ground, value, is_point) and value is not None:
                for piece in single_parts(part):
                    if is_point or piece.area:
                        self._add(scene, piece, value)

    def _clear(self, scene: int, ground: Any, value: int | None, is_point: bool) -> bool:
        """Take some ground from the other classes. Tells whether it is now labelled `value`."""
        imagery, placer, is_done = self._file.imagery, self._file.placer, False
        in_layers = {x.name: placer.to_file(scene, ground, x.crs) for x in self._layers}
        in_layers = {name: shapely.make_valid(shape) for name, shape in in_layers.items()}
        shapely.prepare([*in_layers.values()])
        for label in self._labels:
            own = in_layers[label.layer.name]
            is_here = imagery.is_georeferenced or any(s == scene for s, _ in label.parts)
            if not is_here or not own.intersects(label.shape):
                continue
            whole, pixel = shapely.make_valid(label.shape), own.area / (ground.area or 1)
            if is_point and value is not None and whole.geom_type == "Point":
                self._set(label, value)  # its other fields stay
                is_done = True
            elif label.value == value and value is not None:
                is_done |= not is_point and (own - whole).area < _LEAST_AREA * pixel
            elif label.value is not None or value is None:
                kind = shapely.get_dimensions(whole)
                left = [
                    piece
                    for piece in single_parts(whole - own)
                    if shapely.get_dimensions(piece) == kind
                    and (kind < 2 or piece.area > _LEAST_AREA * pixel)
                ]
                blobs = [label.layer.blob(piece) for piece in left]
                name, column = label.layer.name, label.layer.geometry
                self._work.put(name, label.number, {column: blobs[0]} if blobs else None)
                for blob in blobs[1:]:
                    self._work.put(name, None, {**label.row, column: blob})
        self._labels = self._file.read(self._work).labels if self._work.changes else self._labels
        return is_done

    def _add(self, scene: int, shape: Any, value: int) -> None:
        kind, field = shape.geom_type.upper(), self._file.field
        fitting = [x for x in self._layers if x.kind in (kind, f"MULTI{kind}", "GEOMETRY")]
        image = (
            {}
            if self._file.imagery.is_georeferenced
            else {IMAGE_FIELD: self._file.imagery.scenes[scene].name}
        )
        if not fitting:
            names = (f"{kind.lower()}s{number or ''}" for number in count())
            name, like = next(n for n in names if n not in self._work.tables()), self._layers[0]
            fields = {field: like.types[field]} | dict.fromkeys(image, "TEXT")
            self._layers += (fitting := [self._work.add_layer(name, kind, like.srs, fields)])
        used = {label.layer.name for label in self._labels}  # `train` takes one layer of a kind
        layer = max(fitting, key=lambda each: each.name in used)
        blob = layer.blob(self._file.placer.to_file(scene, shape, layer.crs))
        self._work.put(
            layer.name, None, {layer.geometry: blob, field: self._cell(layer, value), **image}
        )

    def _set_class(self, edit: SetClass) -> None:
        old = None if edit.value is None else self._class(edit.value)
        name = clean_name(edit.name if edit.name is not None else old.name if old else "")
        others = [each for each in self._table.classes if each != old]
        if edit.name is not None or not old:
            if not class_key(name) or not is_name(name):
                raise GeosemiError(
                    f"{name!r} would read as a number or an empty cell. Give the class a name."
                )
            if class_key(name) in (class_key(each.name) for each in others):
                raise GeosemiError(
                    f"There is a class {name} already. Merge them, or choose another name."
                )
        if old:
            colour = edit.colour or old.colour
        else:
            grown = self._table.extended(self._file.path, [name]).classes
            old = next(each for each in grown if each not in others)
            colour = edit.colour or colour_for(name, {each.colour for each in others})
        new = LandClass(value=old.value, name=name, colour=colour.upper())
        self._write_table(self._table._replace(classes=(*others, new)))
        if name != old.name:
            self._rewrite(old.value, new.value)

    def _merge(self, edit: Merge) -> None:
        gone, kept = self._class(edit.value), self._class(edit.into)
        if gone != kept:
            merged = [(v, kept.value if to == gone.value else to) for v, to in self._table.merged]
            classes = tuple(each for each in self._table.classes if each != gone)
            self._write_table(ClassTable(classes, (*merged, (gone.value, kept.value))))
            self._rewrite(gone.value, kept.value)

    def _rewrite(self, old: int, new: int) -> None:
        for label in self._labels:
            if label.value == old:
                self._set(label, new)

    def _write_table(self, table: ClassTable) -> None:
        if CLASS_TABLE not in self._work.tables():
            self._work.add_table(CLASS_TABLE, COLUMNS)
        field, self._table = self._file.field, table
        stored = self._work.rows(CLASS_TABLE)
        numbers = {row["value"]: n for n, row in stored.items() if row["field"] == field}
        rows: list[dict[str, Any]] = [each.model_dump() for each in table.classes]
        for row in rows + [{"value": value, "merged_into": into} for value, into in table.merged]:
            number = numbers.get(row["value"])
            if number is None or not row.items() <= stored[number].items():
                self._work.put(CLASS_TABLE, number, row | {"field": field})
