"""Learns the user's own kinds of change from their labels."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from datasets_ingest.errors import GeosemiError, notify, warn_all
from datasets_ingest.ingest.label_writer import open_labels
from datasets_ingest.labels.categories import with_category_names
from datasets_ingest.labels.class_list import read_legend
from datasets_ingest.layouts import IngestOptions, Inventory, Scene
from datasets_ingest.layouts.given_labels import find_labels
from datasets_ingest.layouts.vector_classes import resolve_vector_classes
from datasets_ingest.schema.colours import with_fitting_colours
from datasets_ingest.schema.file_names import words
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.legend import Legend, infer_legend
from datasets_ingest.storage import uris
from geosemi.changes.mapping import read_piece
from geosemi.changes.pair import Pair, PairReader
from geosemi.changes.radiometry import Comparison
from geosemi.changes.rules import CHANGED, UNCHANGED, ByLabels, features_of
from geosemi.changes.survey import Window
from geosemi.methods.heads import fit_trees

_CHUNK, _PIXELS_OF_A_CLASS, _GUESSES, _TREES = 256, 5000, 6000, 50
_NO_CHANGE = re.compile(
    r"^(no|not|none)\b|\b(unchanged|nochange|stable|same|persistent|background)\b"
)
_TILT, _TYPICAL, _FLOOR = 4, 1.3, 0.01
_OSCD_MASK = re.compile(r".*-cm\.tif")


def labels_of(pair: Pair, options: IngestOptions, classes: str | None) -> Inventory:
    given = find_labels(str(options.labels))
    if of_oscd := [raster for raster in given.rasters if _OSCD_MASK.fullmatch(raster.uri)]:
        given = given._replace(rasters=of_oscd)  # its folder has the same mask as a picture too
    source: Any = pair.before[0].input.source
    scenes = given.attach([Scene(source, None, "labeled", "")])
    inventory = Inventory(
        str(options.labels), "", scenes, [], read_legend(classes) if classes else None
    )
    return resolve_vector_classes(inventory, options)


def _labelled_pixels(reader: PairReader, scene: Scene) -> tuple[NDArray[Any], int | None]:
    """Draw some pixels of each value, as rows of a value, a row and a column."""
    random, best = np.random.default_rng(0), dict[int, NDArray[Any]]()
    with open_labels(scene, reader, None) as mask:
        assert mask
        mask.check()
        for box in reader.box.cut(4 * _CHUNK, 4 * _CHUNK):
            values = mask.read(box)
            for value in np.unique(values[values >= 0]).tolist():
                places = np.argwhere(values == value) + box[:2]
                keyed = np.column_stack([random.random(len(places)), places])
                keyed = np.vstack([best.get(value, keyed[:0]), keyed])
                best[value] = keyed[keyed[:, 0].argsort()[:_PIXELS_OF_A_CLASS]]
        warn_all(mask.warnings)
    rows = [np.column_stack([np.full(len(own), v), own[:, 1:]]) for v, own in best.items()]
    return np.vstack([np.empty((0, 3)), *rows]).astype(int), mask.nodata


def _legend(inventory: Inventory, values: set[int], nodata: int | None) -> Legend:
    source, tagged = inventory.source, [] if nodata is None else [nodata]
    if inventory.legend:
        (legend := inventory.legend.ignoring(tagged)).check_covers(source, values)
        return legend
    legend, mask = infer_legend(source, values, tagged), inventory.scenes[0].raster_mask
    legend = with_category_names(legend, [mask.uri] if isinstance(mask, uris.Entry) else [])
    if mask and 0 in legend.values and len(legend.values) > 2:
        if not inventory.zero:
            raise GeosemiError(
                f"{source} holds 0 beside other classes. Say what that is: --outside-polygons "
                "background if it is unchanged ground, or --outside-polygons unlabelled."
            )
        if inventory.zero == "unlabelled":
            return legend.model_copy(update={"classes": legend.classes[1:]}).ignoring([0])
    return legend


def _described(
    reader: PairReader, comparison: Comparison, places: NDArray[Any]
) -> Iterator[tuple[NDArray[Any], NDArray[Any], NDArray[Any]]]:
    """Yield the numbers of the observed `places`, with their features and magnitudes."""
    _, cells = np.unique(places // _CHUNK, axis=0, return_inverse=True)
    for cell in range(cells.max(initial=-1) + 1):
        own = np.flatnonzero(cells.ravel() == cell)
        own = own[np.lexsort(places[own].T[::-1])]
        box = Box(*places[own].min(axis=0).tolist(), *(places[own].max(axis=0) + 1).tolist())
        piece, wanted = read_piece(reader, comparison, box), np.zeros((box.height, box.width), bool)
        wanted[*(places[own] - box[:2]).T] = True
        seen = piece.valid[piece.inside]
        features = features_of(comparison, piece, wanted & seen)
        yield own[seen[wanted]], features, piece.magnitude[piece.inside][wanted & seen]


def _table(reader: PairReader, comparison: Comparison, places: NDArray[Any]) -> list[NDArray[Any]]:
    return [*map(np.concatenate, zip(*_described(reader, comparison, places), strict=True))]


def learn(
    reader: PairReader, comparison: Comparison, windows: list[Window], inventory: Inventory
) -> ByLabels:
    """Fit extra trees to the labels, and again with their guesses of other ground.

    Labels overstate how common change is. So the guesses lean on the magnitude, which does not.
    """
    found, nodata = _labelled_pixels(reader, inventory.scenes[0])
    lacking = GeosemiError(
        f"{inventory.source} has fewer than two classes on ground that both dates show. Label "
        "unchanged ground too, and check the labels' CRS."
    )
    if len(values := {*found[:, 0].tolist()} - {nodata}) < 2:
        raise lacking
    indices = (legend := _legend(inventory, values, nodata)).indices()
    if not len(found := found[np.isin(found[:, 0], [*indices])]):
        raise lacking
    numbers, rows, magnitudes = _table(reader, comparison, found[:, 1:])
    labels = np.array([indices[value] for value in found[numbers, 0].tolist()], int)
    if len(present := np.unique(labels)) < 2:
        raise lacking
    if hidden := len(found) - len(labels):
        notify(
            f"Left out, as a date does not show them: {hidden:,} of {len(found):,} labelled pixels."
        )
    typical = np.array([np.median(magnitudes[labels == index]) for index in present])
    legend, unchanged = _named(legend, present[typical.argmin()])

    random, share = np.random.default_rng(0), -(-_GUESSES // len(windows))
    places = [random.permutation(np.argwhere(w.valid))[:share] + w.box[:2] for w in windows]
    _, others, sizes = _table(reader, comparison, np.vstack(places))
    trees = _fit(rows, labels)
    # A kind of change that is faint is held to its own magnitude.
    lean = (sizes[:, None].clip(1e-3) / np.minimum(1, typical / _TYPICAL).clip(1e-3)) ** _TILT
    lean[:, np.isin(present, unchanged)] = 1
    guesses = present[((trees.predict_proba(others) + _FLOOR) * lean).argmax(axis=1)]
    weights = np.r_[np.ones(len(labels)), np.full(len(others), len(labels) / len(others))]
    rows, labels = np.concatenate([rows, others]), np.concatenate([labels, guesses])
    trees = _fit(rows, labels, torch.from_numpy(weights))
    return ByLabels(comparison, trees, legend, unchanged)


def _fit(rows: NDArray[Any], labels: NDArray[Any], weights: torch.Tensor | None = None) -> Any:
    return fit_trees(torch.from_numpy(rows), torch.from_numpy(labels), _TREES, 0, weights, True)


def _named(legend: Legend, quietest: int) -> tuple[Legend, list[int]]:
    """Find the classes that are no change: by their names, or else by their magnitude."""
    names = legend.names
    if not (unchanged := [i for i, n in enumerate(names) if _NO_CHANGE.search(" ".join(words(n)))]):
        unchanged = [int(quietest)]
        notify(f"{names[quietest]} has changed least, and is taken for unchanged ground.")
    classes = list(with_fitting_colours(legend).classes)
    is_binary = names == [f"class {value}" for value in legend.values] and len(names) == 2
    for index, own in enumerate(classes):
        usual = UNCHANGED if index in unchanged else CHANGED
        if is_binary:
            classes[index] = usual.model_copy(update={"value": own.value})
        elif len(unchanged) == 1 and (index in unchanged or len(names) == 2):
            classes[index] = own.model_copy(update={"colour": usual.colour})
    return legend.model_copy(update={"classes": tuple(classes)}), unchanged
