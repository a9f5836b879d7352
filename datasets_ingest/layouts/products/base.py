"""What the readers of all products share."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple
from xml.etree import ElementTree

from datasets_ingest.errors import GeosemiError
from datasets_ingest.limits import MAX_TEXT_BYTES
from datasets_ingest.schema.sensors import Product
from datasets_ingest.storage import uris


class Found(NamedTuple):
    product: Product
    others: list[uris.Entry]  # previews and coarser copies, which no one would miss
    unused: list[uris.Entry]  # layers to list as skipped


class MetadataError(GeosemiError):
    """A product's metadata cannot be read."""


class Listing:
    """The files of a source. A product's metadata may also lie beside or above it."""

    def __init__(self, files: dict[str, uris.Entry], rasters: dict[str, uris.Entry]) -> None:
        self._files = {entry.uri: entry for entry in files.values()}
        self.rasters = list(rasters.values())

    def first(self, *candidates: str) -> uris.Entry | None:
        listed = next(filter(None, map(self._files.get, candidates)), None)
        outside = (uri for uri in candidates if not uris.split_archive(uri)[1])
        return listed or next(filter(None, map(uris.find_file, outside)), None)


def scene_uri(folder: str, name: str) -> str:
    """Name a product as if it were a file, in place of its own folder or archive."""
    while uris.name(folder).startswith(name.removesuffix("_SR")) or folder.endswith("!"):
        folder = folder.rpartition("/")[0]
    return f"{folder}/{name}.bands"


@contextmanager
def parsing(uri: str) -> Iterator[None]:
    try:
        yield
    except (ElementTree.ParseError, ValueError, LookupError, ZeroDivisionError) as error:
        raise MetadataError(
            f"{uri} is truncated or damaged ({type(error).__name__}: {error}). Download the "
            "product again."
        ) from error


def read_xml(uri: str) -> ElementTree.Element:
    """Parse a file, and drop the namespaces of its tags."""
    root = ElementTree.fromstring(uris.read_bytes(uri, MAX_TEXT_BYTES))
    for element in root.iter():
        element.tag = re.sub(r"^\{.*\}", "", element.tag)
    return root


def no_cloud_mask(uri: str, layer: str) -> str:
    return f"{uri} has no {layer}, so its clouds count as ground."
