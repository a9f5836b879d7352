"""Reads the points that a map is assessed with."""

from collections.abc import Mapping
from difflib import get_close_matches
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from datasets_ingest.errors import GeosemiError, counted, suggest
from datasets_ingest.labels.own_files import DESIGN, REFERENCE
from datasets_ingest.labels.sample_design import PointDesign, is_design
from datasets_ingest.labels.vector_files import VectorFile, open_vectors
from datasets_ingest.labels.vectors import parse_label
from datasets_ingest.layouts.given_labels import find_labels
from datasets_ingest.layouts.vector_layers import find_field
from datasets_ingest.rasters.ground import Points
from datasets_ingest.schema.legend import class_key
from geosemi.metrics.estimators import Design


class Reference(NamedTuple):
    """The points that have a class."""

    crs: Any
    points: Points
    values: NDArray[np.int64]
    designs: list[PointDesign] | None  # None: no probability sample
    notices: list[str]
    is_biased: bool = False  # the user has insisted on a broken design

    def only(self, kept: NDArray[np.bool_], notice: str) -> "Reference":
        designs = self.designs and list(compress(self.designs, kept))
        return Reference(
            self.crs,
            self.points[kept],
            self.values[kept],
            designs,
            [*self.notices, notice],
            self.is_biased,
        )


def design_of(designs: list[PointDesign]) -> Design:
    return Design(*np.array([(d.stratum, d.hectares, d.pixels) for d in designs]).T)


def _choose_layer(file: VectorFile, wanted: str | None) -> tuple[str, str]:
    for field in (wanted or REFERENCE, wanted):
        found = {name: f for name in file.layers if (f := find_field(file, name, field))}
        if len(found) > 1:
            raise GeosemiError(f"{file.uri} has the layers {' and '.join(found)}. Export one.")
        if found:
            return found.popitem()
    known = [field for layer in file.layers.values() for field in layer.fields]
    raise GeosemiError(
        f"{file.uri} has no field {wanted or REFERENCE}. Name the one with the true class in "
        f"--class-field. {suggest(wanted or REFERENCE, known)}"
    )


def _value_of(uri: str, label: int | str, known: Mapping[str, int]) -> int:
    if isinstance(label, int) or class_key(label) in known:
        return label if isinstance(label, int) else known[class_key(label)]
    close = get_close_matches(class_key(label), known, n=1)
    raise GeosemiError(
        f"{uri} has the class {label!r}, which the map does not name"
        f"{f' (did you mean {close[0]}?)' if close else ''}. Correct it, leave it empty if you "
        "could not tell, or give --classes a list that has it."
    )


def read_reference(
    uri: str, wanted: str | None, names: Mapping[int, str], merged: Mapping[int, int]
) -> Reference:
    if len(files := find_labels(uri).vectors) != 1:
        raise GeosemiError(f"{uri} is not one file of points. Give --reference one.")
    with open_vectors(files[0]) as file:
        layer, field = _choose_layer(file, wanted)
        _, shapes, cells = file.read(layer, field)
        design_field = find_field(file, layer, DESIGN)
        texts = file.read(layer, design_field).cells if design_field else [None] * len(cells)
        crs = file.layers[layer].crs
    labels = [parse_label(uri, field, cell) for cell in cells]
    is_sample = any(map(is_design, texts))
    filled = [
        i
        for i, shape in enumerate(shapes)
        if labels[i] is not None and shape and not shape.is_empty
    ]
    kept = [i for i in filled if texts[i] or not is_sample]
    if not kept:
        raise GeosemiError(
            f"No point of {uri} has a class in its field {field}. Fill it in, and save."
        )
    known = {class_key(name): value for value, name in names.items()}
    values = [_value_of(uri, labels[i] or 0, known) for i in kept]
    designs = _read_designs(uri, [str(texts[i]) for i in kept]) if is_sample else None
    notices, drawn = [], designs[0].total_points if designs else len(cells)
    if added := len(filled) - len(kept):
        notices.append(f"Left out: {counted(added, 'point')} that the sample did not draw.")
    if len(kept) < drawn:
        notices.append(
            f"{drawn - len(kept)} of {drawn} points have no reference class, and are left out. If "
            "they were skipped for being hard to judge, the accuracies are too high."
        )
    if any(shapely.get_dimensions([shapes[i] for i in kept])):
        raise GeosemiError(
            f"{uri} holds polygons or lines. Give --reference points; `geosemi evaluate --labels` "
            "scores a model on every pixel of polygons."
        )
    points, owners = shapely.get_coordinates([shapes[i] for i in kept], return_index=True)
    if designs and len(points) > len(kept):
        raise GeosemiError(f"{uri} has a feature of several points. Restore the sample's own.")
    classes = np.array([merged.get(value, value) for value in values])
    return Reference(crs, points, classes[owners], designs, notices)


def _read_designs(uri: str, texts: list[str]) -> list[PointDesign]:
    try:
        designs = [PointDesign.decode(text) for text in texts]
    except ValueError as error:
        raise GeosemiError(f"{uri}: the field {DESIGN} has been changed. Restore it.") from error
    if len({design.sample for design in designs}) > 1:
        raise GeosemiError(f"{uri} holds the points of several samples. Assess each on its own.")
    if len({design.number for design in designs}) < len(designs):
        raise GeosemiError(f"{uri} has a point twice, as copying leaves it. Remove the copy.")
    return designs
