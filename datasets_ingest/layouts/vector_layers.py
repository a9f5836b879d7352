"""Finds each vector file's layers with labels, and their class field and CRS."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, NamedTuple

import shapely
from rasterio.errors import CRSError

from datasets_ingest.errors import GeosemiError, suggest, warn
from datasets_ingest.labels.own_files import DESIGN
from datasets_ingest.labels.sample_design import samples_in
from datasets_ingest.labels.vectors import (
    IMAGE_FIELD,
    PIXELS,
    PIXELS_NAME,
    SUGGESTED_CLASS,
    SUGGESTED_RANK,
    VECTOR,
    VectorSource,
    parse_label,
)
from datasets_ingest.layouts.base import IngestOptions
from datasets_ingest.rasters.gdal import gdal_env, placing
from datasets_ingest.rasters.ground import LONGITUDE_LATITUDE, as_crs, is_on_globe
from datasets_ingest.schema.file_names import folded
from datasets_ingest.schema.legend import class_key
from datasets_ingest.schema.split_names import split_of_name
from datasets_ingest.storage import uris

if TYPE_CHECKING:
    from datasets_ingest.labels.vector_files import Layer, VectorFile

URBAN_ATLAS_FIELD = re.compile(r"code_?20\d\d", re.IGNORECASE)
_USUAL_FIELD = re.compile(r"(class|label|category|landcover|lulc)(id|name|code|value)?|code|value")
_OF_CLASSES = re.compile(r"class|^mc_?(id|name)")
_IDENTIFIER = re.compile(r"(f|o|object)?id|shape.*|area|description")
_NO_FIELD, _FILE_NAME, _LAYER_NAME = "none", "filename", "layer"
_KML = re.compile(r"\.km[lz]$", re.IGNORECASE)
_KML_FIELDS = (
    "name",
    "description",
    "id",
    "timestamp",
    "begin",
    "end",
    "altitudemode",
    "tessellate",
    "extrude",
    "visibility",
    "draworder",
    "icon",
    "snippet",
)
_INSPECTED_SHAPES = 1000


class Inspected(NamedTuple):
    source: VectorSource
    labels: Counter[int | str]  # features of each
    value_names: dict[int, str]  # where a second field names the numbers
    dimensions: set[int]  # 0 for points, 1 for lines, 2 for polygons
    features: int
    samples: Collection[str] = ()  # the ids of those that its points were drawn for


def inspect_sources(
    sources: Sequence[VectorSource], options: IngestOptions
) -> dict[VectorSource, list[Inspected]]:
    from datasets_ingest.labels.vector_files import open_vectors

    wanted, inspected = options.class_field, {}
    if not wanted and _is_a_file_for_each_class(sources):
        warn(
            f"{sources[0].uri} and the files beside it have no class field, so each is taken to be "
            "one class, named like the file. --class-field none makes them all one class."
        )
        wanted = _FILE_NAME
    for source in sources:
        with open_vectors(source.files) as file, gdal_env():
            found = [
                _inspect_layer(source._replace(layer=layer, field=field), file, wanted, options)
                for layer, field in choose_layers(file, wanted).items()
            ]
        inspected[source] = found or [Inspected(source, Counter(), {}, set(), 0)]
    return inspected


def _name_of(source: VectorSource) -> str:
    return VECTOR.sub("", uris.name(source.uri))


def _is_a_file_for_each_class(sources: Sequence[VectorSource]) -> bool:
    from datasets_ingest.labels.vector_files import open_vectors

    if len(sources) < 2 or any(not s.is_shared or re.search(r"\d", _name_of(s)) for s in sources):
        return False
    for source in sources:
        with open_vectors(source.files) as file:
            fields = [class_key(field) for layer in file.layers.values() for field in layer.fields]
            own = _KML_FIELDS if _KML.search(source.uri) else ()
            if not all(_IDENTIFIER.fullmatch(field) or field in own for field in fields):
                return False
    return True


def choose_layers(file: "VectorFile", wanted: str | None) -> dict[str, str | None]:
    """Return the layers that hold labels, each with its class field."""
    filled = {name: layer for name, layer in file.layers.items() if layer.features}
    fields = {name: find_field(file, name, wanted) for name in filled}
    if wanted in (_NO_FIELD, _FILE_NAME, _LAYER_NAME) and not any(fields.values()):
        chosen = fields
    else:
        chosen = {name: field for name, field in fields.items() if field}
    if filled and not chosen:
        known = [field for layer in filled.values() for field in layer.fields]
        hint = f" {suggest(wanted or '', known)}" if known else ""
        cause = f"has no field {wanted}" if wanted else "has no one field that is plainly the class"
        raise GeosemiError(
            f"{file.uri} {cause}. Name it with --class-field; or give that {_FILE_NAME} or "
            f"{_LAYER_NAME} if the class is their name, or {_NO_FIELD} if there is one class.{hint}"
        )
    # KML's layers are folders. Others may be versions of the same labels.
    kinds = [frozenset(_dimensions(file, name)) for name in chosen] if len(chosen) > 1 else []
    are_apart = wanted == _LAYER_NAME or len({*map(split_of_name, chosen)}) == len(chosen)
    if len(set(kinds)) < len(kinds) and not are_apart and not _KML.search(file.uri):
        raise GeosemiError(
            f"{file.uri} has labels in the layers {' and '.join(chosen)}. Export the right one to "
            f"a file of its own, or give --class-field {_LAYER_NAME} if each is a class."
        )
    return chosen


def find_field(file: "VectorFile", layer: str, wanted: str | None) -> str | None:
    fields = file.layers[layer].fields
    if {SUGGESTED_RANK, SUGGESTED_CLASS} <= {*fields} and wanted not in fields:
        return SUGGESTED_CLASS
    if wanted:
        return next((field for field in fields if folded(field) == folded(wanted)), None)
    likely = [field for field in fields if URBAN_ATLAS_FIELD.fullmatch(field)]
    likely = likely or [field for field in fields if _USUAL_FIELD.fullmatch(class_key(field))]
    if len(likely) > 1:  # ArcGIS has a field that is mostly left empty
        likely = [f for f in likely if {*file.cells(layer, f)} - {None, ""}] or likely
    if len(likely) == 2:  # a number and its name
        return next((field for field in likely if value_names(file, layer, field)), None)
    if not likely and _KML.search(file.uri) and "Name" in fields:
        names = file.cells(layer, "Name")  # classes repeat, and are not Google Earth's default
        if len(set(names)) < len(names) and not any("untitled" in folded(n or "") for n in names):
            return "Name"
    return likely[0] if len(likely) == 1 and not _numbers_regions(file, layer, likely[0]) else None


def _numbers_regions(file: "VectorFile", layer: str, field: str) -> bool:
    """Tell whether no two features share a value, while another field of classes groups them."""
    others = [f for f in file.layers[layer].fields if f != field and _OF_CLASSES.search(folded(f))]
    features = file.layers[layer].features
    if not others or len({*file.cells(layer, field)}) < features:
        return False
    return any(1 < len({*file.cells(layer, other)}) < features for other in others)


def value_names(file: "VectorFile", layer: str, field: str) -> dict[int, str]:
    """Find a field with a usual name whose texts go one to one with the numbers in `field`."""
    for other in file.layers[layer].fields:
        if other != field and (_USUAL_FIELD.fullmatch(class_key(other)) or folded(other) == "name"):
            try:
                pairs = {
                    (parse_label(file.uri, field, value), parse_label(file.uri, other, name))
                    for value, name in set(
                        zip(file.cells(layer, field), file.cells(layer, other), strict=True)
                    )
                } - {(None, None)}
            except GeosemiError:
                continue
            names = {v: n for v, n in pairs if isinstance(v, int) and isinstance(n, str)}
            if len(pairs) == len(names) == len(set(names.values())):
                return names
    return {}


def _dimensions(file: "VectorFile", layer: str) -> set[int]:
    shapes = file.read(layer, None, most=_INSPECTED_SHAPES).shapes
    return set(shapely.get_dimensions(shapes).tolist()) - {-1}


def _inspect_layer(
    source: VectorSource, file: "VectorFile", wanted: str | None, options: IngestOptions
) -> Inspected:
    layer, field = file.layers[source.layer], source.field
    names = {_FILE_NAME: _name_of(source), _LAYER_NAME: source.layer}
    cells = Counter(file.cells(source.layer, field) if field else [names.get(wanted or "", 1)])
    labels = Counter[int | str]()
    for cell, count in cells.items():
        if (label := parse_label(source.uri, field or "name", cell)) is not None:
            labels[label] += count
    design = next((name for name in layer.fields if folded(name) == DESIGN), None)
    with placing(source.uri):
        crs = _choose_crs(source.uri, layer, options.labels_crs)
    return Inspected(
        source._replace(crs=crs, label=1 if field else min(labels, default=1, key=str)),
        labels,
        value_names(file, source.layer, field) if field else {},
        _dimensions(file, source.layer),
        layer.features,
        samples_in(file.cells(source.layer, design)) if design else (),
    )


def _choose_crs(uri: str, layer: "Layer", given: str | None) -> str | None:
    if f'"{PIXELS_NAME}"' in (layer.crs or "") and IMAGE_FIELD in layer.fields:
        return PIXELS
    if given:
        try:
            return str(as_crs(given).to_string())
        except (CRSError, ValueError):
            raise GeosemiError(
                f"--labels-crs {given} is no CRS. Give one like EPSG:32631."
            ) from None
    west, south, east, north = layer.bounds or (0, 0, 0, 0)
    may_be_degrees = max(-west, east) <= 360 and max(-south, north) <= 90
    # GDAL calls every GeoJSON without a `crs` member longitude and latitude.
    if is_on_globe(layer.crs) and (may_be_degrees or not as_crs(layer.crs).is_geographic):
        return layer.crs
    guess = "longitude and latitude" if may_be_degrees else "in the CRS of the images"
    warn(
        f"{uri} states no CRS that fits it, so it is taken to be {guess}. "
        "--labels-crs gives another."
    )
    return LONGITUDE_LATITUDE if may_be_degrees else None
