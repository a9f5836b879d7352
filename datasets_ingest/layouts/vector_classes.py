"""Finds the classes of the vector labels, before any tile is written."""

from dataclasses import replace

from datasets_ingest.errors import GeosemiError
from datasets_ingest.labels.vectors import VectorLabels
from datasets_ingest.layouts.base import IngestOptions, Inventory
from datasets_ingest.layouts.urban_atlas import URBAN_ATLAS
from datasets_ingest.layouts.vector_layers import URBAN_ATLAS_FIELD, Inspected, inspect_sources
from datasets_ingest.schema.file_names import folded
from datasets_ingest.schema.legend import (
    MAX_CLASS_VALUE,
    MAX_CLASSES,
    NO_VALUE,
    LandClass,
    Legend,
    class_key,
    default_colour,
    number_classes,
)
from datasets_ingest.storage.uris import Entry

_BACKGROUND = LandClass(value=0, name="background", colour="#BBBBBB")
_VECTOR_OPTIONS = ("class_field", "uncovered", "labels_crs", "line_width", "point_radius")


def resolve_vector_classes(inventory: Inventory, options: IngestOptions) -> Inventory:
    labelled = [scene.mask for scene in inventory.scenes if isinstance(scene.mask, VectorLabels)]
    sources = list(dict.fromkeys(source for labels in labelled for source in labels.sources))
    if not sources:
        if given := [key for key in _VECTOR_OPTIONS if getattr(options, key)]:
            flag = given[0].replace("uncovered", "outside-polygons").replace("_", "-")
            raise GeosemiError(
                f"{inventory.source} has no vector labels, which --{flag} is for. Put them in "
                "masks/, or give --labels."
            )
        return inventory
    inspected = inspect_sources(sources, options)
    layers = [layer for found in inspected.values() for layer in found]
    if not options.uncovered and (drawn := [x for x in layers if x.dimensions - {0}]):
        raise GeosemiError(
            f"{drawn[0].source.uri} holds polygons or lines. Say what the ground between them is: "
            "--outside-polygons background if you drew everything, or --outside-polygons "
            "unlabelled if you drew samples."
        )
    background = options.uncovered == "background"
    legend, by_name = _choose_legend(inventory, layers, background)
    values = legend.name_values() if legend else {}
    named = {}
    for layer in layers:
        for label in layer.labels:
            if isinstance(label, str) and class_key(label) not in values:
                raise GeosemiError(
                    f"{layer.source.uri} has the class {label!r}, which the class list lacks. Add "
                    "it there, or choose another --class-field."
                )
            if isinstance(label, str):
                named[class_key(label)] = values[class_key(label)]
            elif legend:
                legend.check_covers(layer.source.uri, [label])
    uncovered = values.get("background", 0) if background else NO_VALUE
    if background and legend and uncovered not in legend.indices():
        raise GeosemiError(
            "--outside-polygons background needs a class with the name background, or the "
            "value 0. Add one with --classes, or use --outside-polygons unlabelled."
        )
    names = tuple(sorted(named.items()))
    resolved = {
        labels: VectorLabels(
            tuple(x.source._replace(names=names) for s in labels.sources for x in inspected[s]),
            uncovered,
            options.line_width,
            options.point_radius,
        )
        for labels in set(labelled)
    }
    return replace(
        inventory,
        scenes=[
            s._replace(mask=resolved[s.mask]) if isinstance(s.mask, VectorLabels) else s
            for s in inventory.scenes
        ],
        legend=legend,
        known_by="name" if by_name else "value",
        drawn_features=sum(layer.features for layer in layers),
    )


def _choose_legend(
    inventory: Inventory, layers: list[Inspected], background: bool
) -> tuple[Legend | None, bool]:
    """Return the legend, if it is known before the labels are read, and whether we numbered it."""
    if inventory.legend:
        return inventory.legend, False
    if any(URBAN_ATLAS_FIELD.fullmatch(layer.source.field or "") for layer in layers):
        return URBAN_ATLAS, False
    found = {label: layer.source.uri for layer in layers for label in layer.labels}
    names = sorted(
        (label for label in found if isinstance(label, str)), key=lambda n: (folded(n), n)
    )
    has_masks = any(isinstance(scene.mask, Entry) for scene in inventory.scenes)
    if not names:
        return (None if has_masks else _named_values(layers, background)), False
    if len(names) < len(found) or has_masks:
        raise GeosemiError(
            f"{found[names[0]]} has class names such as {names[0]!r}, and other labels have "
            "numbers. Give --classes a file that says which is which."
        )
    legend = number_classes(inventory.source, [*{class_key(n): n for n in names}.values()])
    if background and "background" not in map(class_key, names):
        legend = Legend(classes=(_BACKGROUND, *legend.classes))
    return legend, True


def _named_values(layers: list[Inspected], background: bool) -> Legend | None:
    """Name numbered classes, if the files have a field with one name for each number."""
    pairs = {pair for layer in layers for pair in layer.value_names.items()}
    names = ({0: _BACKGROUND.name} if background else {}) | dict(pairs)
    is_complete = all(label in names for layer in layers for label in layer.labels)
    if (
        not pairs
        or not is_complete
        or not len(pairs) == len(dict(pairs)) == len({n for _, n in pairs})
    ):
        return None
    if (
        max(names) > MAX_CLASS_VALUE
        or len(names) > MAX_CLASSES
        or len({*names.values()}) < len(names)
    ):
        return None
    return Legend(
        classes=tuple(
            LandClass(value=value, name=names[value], colour=default_colour(index))
            for index, value in enumerate(sorted(names))
        )
    )
