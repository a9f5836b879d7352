"""Finds the classes of the vector labels, before any tile is written."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import permutations, zip_longest

from datasets_ingest.errors import GeosemiError, counted
from datasets_ingest.labels.class_table import ClassTable, class_table
from datasets_ingest.labels.vectors import VectorLabels, VectorSource
from datasets_ingest.layouts.base import IngestOptions, Inventory
from datasets_ingest.layouts.feature_splits import feature_splits
from datasets_ingest.layouts.urban_atlas import URBAN_ATLAS
from datasets_ingest.layouts.vector_layers import URBAN_ATLAS_FIELD, Inspected, inspect_sources
from datasets_ingest.schema.file_names import folded, words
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

_BACKGROUND = LandClass(value=0, name="background", colour="#BBBBBB")
_MOST_VALUES = 2 * MAX_CLASSES
_LEAST_LETTERS, _RARER = 4, 3  # of a word that can be misspelt, and of its features
_VECTOR_OPTIONS = ("class_field", "labels_crs", "line_width", "point_radius")


def resolve_vector_classes(
    inventory: Inventory, options: IngestOptions, earlier: Iterable[Legend] = ()
) -> Inventory:
    """`earlier` are the project's legends, whose names keep their values."""
    if not (sources := inventory.vector_sources):
        if given := [key for key in _VECTOR_OPTIONS if getattr(options, key)]:
            flag = given[0].replace("_", "-")
            raise GeosemiError(
                f"{inventory.source} has no vector labels, which --{flag} is for. Put them in "
                "masks/, or give --labels."
            )
        return replace(inventory, zero=options.outside_polygons)
    inspected = inspect_sources(sources, options)
    layers = [layer for found in inspected.values() for layer in found]
    tables = {x.source: t for x in layers if (t := class_table(x.source.uri, x.source.field))}
    # The labelling page draws samples.
    drawn = [x for x in layers if x.dimensions - {0} and x.source not in tables]
    if drawn and not options.outside_polygons:
        raise GeosemiError(
            f"{drawn[0].source.uri} holds polygons or lines. Say what the ground between them is: "
            "--outside-polygons background if you drew everything, or --outside-polygons "
            "unlabelled if you drew samples."
        )
    background = options.outside_polygons == "background"
    if tables and not inventory.legend and not any(s.raster_mask for s in inventory.scenes):
        inventory = replace(inventory, legend=_joined(tables, layers, background))
    legend, by_name = _choose_legend(inventory, layers, background, earlier)
    values = legend.name_values() if legend else {}
    for layer in (x for x in layers if x.source in tables):
        for own in tables[layer.source].classes:
            if (
                own.value in layer.labels
                and values.get(class_key(own.name), own.value) != own.value
            ):
                raise GeosemiError(
                    f"{layer.source.uri} has {own.value} for {own.name}, and the run's classes "
                    f"have {values[class_key(own.name)]}. Give labels that agree on their values."
                )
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
            tuple(
                x.source._replace(names=names, is_painted=x.source in tables)
                for s in labels.sources
                for x in inspected[s]
            ),
            uncovered,
            options.line_width,
            options.point_radius,
        )
        for labels in {scene.vectors for scene in inventory.scenes if scene.vectors}
    }
    return replace(
        inventory,
        scenes=[s.with_vectors(resolved[s.vectors]) if s.vectors else s for s in inventory.scenes],
        zero=options.outside_polygons if inventory.is_mixed else None,
        legend=legend,
        feature_splits=feature_splits([x.source for x in layers if x.source.is_shared]),
        known_by="name" if by_name else "value",
        drawn_features=sum(layer.features for layer in layers),
        samples=tuple(sorted({sample for layer in layers for sample in layer.samples})),
    )


def _joined(
    tables: Mapping[VectorSource, ClassTable], layers: list[Inspected], background: bool
) -> Legend | None:
    """Extend the first class table by the labels that it lacks."""
    labels = ["background"] * background + [label for layer in layers for label in layer.labels]
    source, table = next(iter(tables.items()))
    return table.extended(source.uri, labels).legend


def _choose_legend(
    inventory: Inventory, layers: list[Inspected], background: bool, earlier: Iterable[Legend]
) -> tuple[Legend | None, bool]:
    """Return the legend, if it is known before the labels are read, and whether we numbered it."""
    if inventory.legend:
        return inventory.legend, False
    if any(URBAN_ATLAS_FIELD.fullmatch(layer.source.field or "") for layer in layers):
        return URBAN_ATLAS, False
    found = {label: layer.source.uri for layer in layers for label in layer.labels}
    if len(found) > _MOST_VALUES:
        raise GeosemiError(
            f"{layers[0].source.uri} has {len(found):,} different values in its field "
            f"{layers[0].source.field}, but the limit is {MAX_CLASSES} classes. Name the field "
            "with the classes in --class-field."
        )
    names = sorted(
        (label for label in found if isinstance(label, str)), key=lambda n: (folded(n), n)
    )
    has_masks = any(scene.raster_mask for scene in inventory.scenes)
    if not names:
        return (None if has_masks else _named_values(layers, background)), False
    if len(names) < len(found) or has_masks:
        raise GeosemiError(
            f"{found[names[0]]} has class names such as {names[0]!r}, and other labels have "
            "numbers. Give --classes a file that says which is which."
        )
    _check_spelling(layers)
    legend = number_classes(inventory.source, [*{class_key(n): n for n in names}.values()], earlier)
    if background and "background" not in map(class_key, names):
        legend = Legend(classes=(_BACKGROUND, *legend.classes))
    return legend, True


def _check_spelling(layers: list[Inspected]) -> None:
    """Raise for a rare name that is one slip away from a common one."""
    uses, spelt = Counter[str](), {}
    for layer in layers:
        for label, count in layer.labels.items():
            uses[class_key(str(label))] += count
            spelt[class_key(str(label))] = str(label), layer.source.uri
    for rare, common in permutations(uses, 2):
        (name, uri), (meant, _) = spelt[rare], spelt[common]
        if _RARER * uses[rare] <= uses[common] and _is_a_slip(name, meant):
            raise GeosemiError(
                f"{uri} has {counted(uses[rare], 'feature')} of the class {name!r}. Did you mean "
                f"{meant!r}? Correct it, or give --classes a list with both."
            )


def _is_a_slip(name: str, meant: str) -> bool:
    """Tell whether one word has a letter more, less, other or out of place."""
    pairs = [(a, b) for a, b in zip_longest(words(name), words(meant), fillvalue="") if a != b]
    if len(pairs) != 1 or not all(w.isalpha() and len(w) >= _LEAST_LETTERS for w in pairs[0]):
        return False
    ours, theirs = (
        {word, *(word[:i] + word[i + 1 :] for i in range(1, len(word)))} for word in pairs[0]
    )
    return bool(ours & theirs) and max(map(len, pairs[0])) > _LEAST_LETTERS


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
