"""Finds the classes of the vector labels, before any tile is written."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from itertools import permutations, zip_longest

from datasets_ingest.errors import GeosemiError, counted
from datasets_ingest.labels.vectors import VectorLabels
from datasets_ingest.layouts.base import IngestOptions, Inventory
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
from datasets_ingest.storage.uris import Entry

_BACKGROUND = LandClass(value=0, name="background", colour="#BBBBBB")
_MOST_VALUES = 2 * MAX_CLASSES
_LEAST_LETTERS, _RARER = 4, 3  # of a word that can be misspelt, and of its features
_VECTOR_OPTIONS = ("class_field", "labels_crs", "line_width", "point_radius")


def resolve_vector_classes(
    inventory: Inventory, options: IngestOptions, earlier: Iterable[Legend] = ()
) -> Inventory:
    """`earlier` are the project's legends, whose names keep their values."""
    labelled = [scene.mask for scene in inventory.scenes if isinstance(scene.mask, VectorLabels)]
    sources = list(dict.fromkeys(source for labels in labelled for source in labels.sources))
    if not sources:
        if given := [key for key in _VECTOR_OPTIONS if getattr(options, key)]:
            flag = given[0].replace("_", "-")
            raise GeosemiError(
                f"{inventory.source} has no vector labels, which --{flag} is for. Put them in "
                "masks/, or give --labels."
            )
        return replace(inventory, zero=options.outside_polygons)
    inspected = inspect_sources(sources, options)
    layers = [layer for found in inspected.values() for layer in found]
    if not options.outside_polygons and (drawn := [x for x in layers if x.dimensions - {0}]):
        raise GeosemiError(
            f"{drawn[0].source.uri} holds polygons or lines. Say what the ground between them is: "
            "--outside-polygons background if you drew everything, or --outside-polygons "
            "unlabelled if you drew samples."
        )
    background = options.outside_polygons == "background"
    legend, by_name = _choose_legend(inventory, layers, background, earlier)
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
        samples=tuple(sorted({sample for layer in layers for sample in layer.samples})),
    )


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
    has_masks = any(isinstance(scene.mask, Entry) for scene in inventory.scenes)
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
