"""The names that a raster gives its values: ENVI's class names, or GDAL's categories."""

import re
from collections.abc import Sequence
from contextlib import suppress
from xml.etree import ElementTree

from datasets_ingest.errors import GeosemiError
from datasets_ingest.rasters.gdal import gdal_env, open_dataset
from datasets_ingest.schema.legend import Legend, class_key, clean_name
from datasets_ingest.storage import uris

_NO_CLASS = re.compile(r"unclassified|unlabell?ed|nodata|masked(pixels)?")


def category_names(uri: str) -> dict[int, str]:
    sidecar = uri if uri.lower().endswith(".vrt") else f"{uri}.aux.xml"
    with gdal_env(), open_dataset(uri) as dataset:
        listed = dataset.tags(ns="ENVI").get("class_names", "").strip("{ }").split(",")
    with suppress(ElementTree.ParseError):
        if not any(listed) and uris.find_file(sidecar):
            categories = ElementTree.fromstring(uris.read_bytes(sidecar)).iter("Category")
            listed = [category.text or "" for category in categories]
    return {value: name for value, name in enumerate(map(clean_name, listed)) if name}


def with_category_names(legend: Legend, masks: Sequence[str]) -> Legend:
    """Name the classes as the masks do, and ignore what they call unclassified."""
    if not masks or not category_names(masks[0]):
        return legend
    names: dict[int, tuple[str, str]] = {}
    for mask, own in zip(masks, uris.map_requests(category_names, masks), strict=True):
        for value in own.keys() & {*legend.values}:
            name, first = names.setdefault(value, (own[value], mask))
            if class_key(name) != class_key(own[value]):
                raise GeosemiError(
                    f"{value} is {name} in {first}, and {own[value]} in {mask}. Number their "
                    "classes alike, or give --classes a list if they are the same."
                )
    classes, merged, first_of = [], dict(legend.merged), dict[str, int]()
    for each in legend.classes:
        name = names.get(each.value, (each.name,))[0]
        if _NO_CLASS.fullmatch(class_key(name)):
            continue
        if (into := first_of.setdefault(name, each.value)) != each.value:
            merged[each.value] = into
        else:
            classes.append(each.model_copy(update={"name": name}))
    changes = {"classes": tuple(classes), "merged": merged}
    return legend.model_copy(update=changes).ignoring(legend.values)
