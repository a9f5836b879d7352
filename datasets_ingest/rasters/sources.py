"""An image as users have it: one file, a file for each band, a product, or layers of those."""

from typing import NamedTuple

from datasets_ingest.schema.composition import Composition
from datasets_ingest.schema.sensors import Product
from datasets_ingest.storage.uris import Entry


class BandFiles(NamedTuple):
    """Several files that are one image."""

    uri: str  # as if it were a file
    stamp: str
    parts: tuple[tuple[str, Entry], ...]  # a band's name, or "" for a file of several


Scan = Entry | BandFiles | Product


class Composed(NamedTuple):
    """Layers on one ground."""

    uri: str
    stamp: str
    parts: tuple[tuple[Scan, float | None], ...]  # each with the date in its name
    composition: Composition = Composition()
    times: tuple[float, ...] = ()  # of the observations to read, if its bands are dated
    years: int = 0  # by which it is later than the composition's steps
    clouds: tuple[tuple[float, Entry], ...] = ()  # by time
    layers: tuple[tuple[Entry, ...], ...] = ()  # the files of each


ImageSource = Scan | Composed


def files_of(imagery: ImageSource) -> list[Entry]:
    if isinstance(imagery, Entry):
        return [imagery]
    if isinstance(imagery, Composed):
        own = [file for part, _ in imagery.parts for file in files_of(part)]
        return [*own, *(file for _, file in imagery.clouds), *sum(imagery.layers, ())]
    quality = imagery.quality if isinstance(imagery, Product) else ()
    return [entry for _, entry in (*imagery.parts, *quality)]
