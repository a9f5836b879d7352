"""Finds each vector file's layer, class field and classes, before any tile is written."""

import re
from dataclasses import replace

from datasets_ingest.errors import GeosemiError, suggest
from datasets_ingest.labels.vectors import Polygons, VectorLabels, parse_label
from datasets_ingest.layouts.base import IngestOptions, Inventory
from datasets_ingest.layouts.urban_atlas import URBAN_ATLAS
from datasets_ingest.schema.file_names import folded
from datasets_ingest.schema.legend import NO_VALUE, LandClass, Legend, class_key, number_classes
from datasets_ingest.storage.uris import Entry

_URBAN_ATLAS_FIELD = re.compile(r"code_?20\d\d", re.IGNORECASE)
_USUAL_FIELDS = ("class", "classid", "classname", "label", "category", "landcover", "code", "value")
_NO_FIELD = "none"
_BACKGROUND = LandClass(value=0, name="background", colour="#BBBBBB")


def resolve_vector_classes(inventory: Inventory, options: IngestOptions) -> Inventory:
    labelled = [scene.mask for scene in inventory.scenes if isinstance(scene.mask, VectorLabels)]
    sources = list(dict.fromkeys(source for labels in labelled for source in labels.sources))
    if not sources:
        if options.class_field or options.uncovered:
            raise GeosemiError(
                f"{inventory.source} has no vector labels, which --class-field and "
                "--outside-polygons are for. Put them in masks/, or give --labels."
            )
        return inventory
    if not options.uncovered:
        raise GeosemiError(
            f"{sources[0].uri} holds vector labels. Say what the ground between its polygons is: "
            "--outside-polygons background, or --outside-polygons unlabelled."
        )
    inspected = {source: _inspect_file(source, options.class_field) for source in sources}
    found = {label: source.uri for source, labels in inspected.values() for label in labels}
    names = sorted((label for label in found if isinstance(label, str)), key=folded)
    legend, background = inventory.legend, options.uncovered == "background"
    if not legend and any(
        _URBAN_ATLAS_FIELD.fullmatch(s.field or "") for s, _ in inspected.values()
    ):
        legend = URBAN_ATLAS
    by_name = bool(names) and not legend
    if by_name:
        if len(names) < len(found) or any(isinstance(s.mask, Entry) for s in inventory.scenes):
            raise GeosemiError(
                f"{found[names[0]]} has class names such as {names[0]!r}, and other labels have "
                "numbers. Give --classes a file that says which is which."
            )
        legend = number_classes(inventory.source, [*{class_key(n): n for n in names}.values()])
        if background and "background" not in map(class_key, names):
            legend = Legend(classes=(_BACKGROUND, *legend.classes))
    values = legend.name_values() if legend else {}
    for name in names:
        if class_key(name) not in values:
            raise GeosemiError(
                f"{found[name]} has the class {name!r}, which the class list lacks. Add it there, "
                "or choose another --class-field."
            )
    if legend:
        for label, uri in found.items():
            legend.check_covers(uri, [] if isinstance(label, str) else [label])
    uncovered = values.get("background", 0) if background else NO_VALUE
    if background and legend and uncovered not in legend.indices():
        raise GeosemiError(
            "--outside-polygons background needs a class with the name background, or the "
            "value 0. Add one with --classes, or use --outside-polygons unlabelled."
        )
    named = tuple(sorted({class_key(name): values[class_key(name)] for name in names}.items()))
    scenes = [
        scene._replace(
            mask=VectorLabels(
                tuple(inspected[s][0]._replace(names=named) for s in scene.mask.sources), uncovered
            )
        )
        if isinstance(scene.mask, VectorLabels)
        else scene
        for scene in inventory.scenes
    ]
    return replace(inventory, scenes=scenes, legend=legend, known_by="name" if by_name else "value")


def _inspect_file(source: Polygons, wanted: str | None) -> tuple[Polygons, set[int | str]]:
    from datasets_ingest.labels.vector_files import open_vectors

    with open_vectors(source.files) as file:
        filled = {name: info for name, info in file.layers.items() if info["features"]}
        fields = {name: _find_field(list(info["fields"]), wanted) for name, info in filled.items()}
        layers = [name for name in filled if fields[name] or wanted == _NO_FIELD]
        if not filled:
            return source, set()
        if not layers:
            known = [field for info in filled.values() for field in info["fields"]]
            hint = f" {suggest(wanted or '', known)}" if known else ""
            cause = (
                f"has no field {wanted}" if wanted else "has no one field that is plainly the class"
            )
            raise GeosemiError(
                f"{source.uri} {cause}. Name it with --class-field, or give {_NO_FIELD} if all "
                f"polygons are of one class.{hint}"
            )
        if len(layers) > 1:
            raise GeosemiError(
                f"{source.uri} has labels in the layers {' and '.join(layers)}. Export the right "
                "one to a file of its own."
            )
        layer, field = layers[0], fields[layers[0]]
        cells = set(file.read(layer, field, read_geometry=False)[1]) if field else set()
    labels = {parse_label(source.uri, field, cell) for cell in cells} if field else {1}
    return source._replace(layer=layer, field=field), {x for x in labels if x is not None}


def _find_field(fields: list[str], wanted: str | None) -> str | None:
    if wanted:
        return next((field for field in fields if folded(field) == folded(wanted)), None)
    likely = [field for field in fields if _URBAN_ATLAS_FIELD.fullmatch(field)]
    likely = likely or [field for field in fields if class_key(field) in _USUAL_FIELDS]
    return likely[0] if len(likely) == 1 else None
