"""Writes GeoPackages with a style that QGIS loads by itself."""

import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import pyogrio.raw
import shapely
from numpy.typing import NDArray
from pyogrio.errors import DataLayerError, DataSourceError

from datasets_ingest.errors import GeosemiError
from datasets_ingest.labels.own_files import content_of
from datasets_ingest.rasters.ground import Points
from datasets_ingest.schema.legend import Legend
from datasets_ingest.storage import uris

Append = Callable[[Any, Mapping[str, NDArray[Any]]], None]  # masked cells are left empty
_OPTIONS = {"driver": "GPKG", "dataset_options": {"VERSION": "1.2"}}  # older QGIS warns of 1.4


def check_new_geopackage(location: uris.Location) -> str:
    uris.check_writable(uri := uris.resolve(location))
    if not uri.lower().endswith(".gpkg"):
        raise GeosemiError(f"--out is {uri}. Give a file that ends in .gpkg.")
    if uris.find_file(uri):
        raise GeosemiError(f"{uri} exists, and may hold your work. Choose another --out.")
    return uri


@contextmanager
def new_geopackage(
    uri: str, layer: str, kind: str, crs: Any, style: Element, origin: str = ""
) -> Iterator[Append]:
    """Open a function that appends features to a new file's one layer.

    With an `origin`, the file records that and its content, so that edits show.
    """
    with tempfile.TemporaryDirectory(prefix="geosemi-") as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pyogrio")
        warnings.filterwarnings("ignore", "'crs' was not provided")
        path = Path(folder, "new.gpkg")

        def write(shapes: Any, columns: Mapping[str, NDArray[Any]], **options: Any) -> None:
            cells = [np.ma.getdata(column) for column in columns.values()]
            options["field_mask"] = [getattr(column, "mask", None) for column in columns.values()]
            try:
                pyogrio.raw.write(str(path), shapes, cells, list(columns), **_OPTIONS, **options)
            except (DataLayerError, DataSourceError) as error:
                raise GeosemiError(f"{folder}: {error}. Check the free space.") from error

        def append(shapes: Any, columns: Mapping[str, NDArray[Any]]) -> None:
            wkt, blobs = crs.to_wkt() if crs else None, shapely.to_wkb(shapes)
            write(blobs, columns, layer=layer, geometry_type=kind, crs=wkt, append=path.exists())

        yield append
        row = {"f_table_catalog": "", "f_table_schema": "", "f_table_name": layer}
        row |= {"f_geometry_column": "geom", "styleName": layer, "styleSLD": ""}
        row["description"] = origin and f"{origin} {content_of(str(path))}"
        row |= {"styleQML": tostring(style, encoding="unicode"), "owner": "", "ui": ""}
        columns = {name: np.array([text], object) for name, text in row.items()}
        columns |= {"useAsDefault": np.array([True]), "update_time": np.array(["now"], "M8[ms]")}
        write(None, columns, layer="layer_styles")
        uris.copy(str(path), uri)


def write_points(
    uri: str,
    crs: Any,
    points: Points,
    columns: Mapping[str, Sequence[Any]],
    choices: Mapping[str, Mapping[str, str]],
    hidden: Sequence[str] = (),
) -> None:
    """Write points to fill in. `choices` give a field a drop-down list: its titles and values."""
    style = Element("qgis", version="3.22.0", styleCategories="Fields|Forms|AttributeTable")
    fields = SubElement(style, "fieldConfiguration")
    table = SubElement(SubElement(style, "attributetableconfig"), "columns")
    for name in columns:
        SubElement(table, "column", type="field", name=name, hidden=str(int(name in hidden)))
    for name in hidden:
        SubElement(SubElement(fields, "field", name=name), "editWidget", type="Hidden")
    for name, titled in choices.items():
        widget = SubElement(SubElement(fields, "field", name=name), "editWidget", type="ValueMap")
        options = SubElement(SubElement(widget, "config"), "Option", type="Map")
        entries = SubElement(options, "Option", type="List", name="map")
        for title, value in {"": "", **titled}.items():
            entry = SubElement(entries, "Option", type="Map")
            SubElement(entry, "Option", type="QString", name=title or "(none)", value=value)
    arrays = {
        name: np.array(cells, object if isinstance(cells[0], str | None) else None)
        for name, cells in columns.items()
    }
    with new_geopackage(uri, "points", "Point", crs, style) as append:
        append(shapely.points(points), arrays)


def class_style(field: str, legend: Legend) -> Element:
    """Build a style that fills polygons with the colours of their classes."""
    style = Element("qgis", version="3.22.0", styleCategories="Symbology")
    renderer = SubElement(style, "renderer-v2", type="categorizedSymbol", attr=field)
    categories, symbols = SubElement(renderer, "categories"), SubElement(renderer, "symbols")
    for index, land_class in enumerate(legend.classes):
        shown = {"value": str(land_class.value), "label": land_class.name, "render": "true"}
        SubElement(categories, "category", shown, symbol=str(index))
        symbol = SubElement(symbols, "symbol", type="fill", name=str(index), alpha="1")
        options = SubElement(
            SubElement(symbol, "layer", {"class": "SimpleFill"}), "Option", type="Map"
        )
        colour = ",".join(map(str, (*land_class.rgb, 255)))
        for name, value in (("color", colour), ("outline_style", "no")):
            SubElement(options, "Option", type="QString", name=name, value=value)
    return style
