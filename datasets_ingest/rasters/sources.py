"""An image as users have it: one file, a product, or parts on one ground."""

from collections.abc import Iterable
from typing import NamedTuple

from datasets_ingest.schema.composition import Composition
from datasets_ingest.schema.manifest import digest
from datasets_ingest.schema.sensors import Product
from datasets_ingest.storage.uris import Entry

_NONE = Composition()


class Part(NamedTuple):
    source: "ImageSource"
    name: str = ""  # of its only band. Else it names its own
    time: float | None = None  # the date in its name


class Composed(NamedTuple):
    """Parts on one ground: band files, dates, or an image with layers.

    Without a composition, the parts' bands are read one after the other.
    """

    uri: str  # as if it were a file
    stamp: str
    parts: tuple[Part, ...]
    composition: Composition = _NONE
    times: tuple[float, ...] = ()  # of the observations to read, if its bands are dated
    years: int = 0  # by which it is later than the composition's steps
    clouds: tuple[tuple[float, Entry], ...] = ()  # by time
    layers: tuple[tuple[Entry, ...], ...] = ()  # the files of each

    @classmethod
    def of(cls, uri: str, parts: Iterable[Part], how: Composition = _NONE) -> "Composed":
        parts = tuple(parts)
        return cls(uri, digest([(part.name, part.source) for part in parts]), parts, how)


ImageSource = Entry | Product | Composed


def composition_of(image: ImageSource) -> Composition:
    return image.composition if isinstance(image, Composed) else _NONE


def is_series(image: ImageSource) -> bool:
    return composition_of(image).dates == "series"


def band_parts(image: ImageSource) -> tuple[Part, ...]:
    """List the parts of an image that comes as a file for each band."""
    return image.parts if isinstance(image, Composed) and image.parts[0].name else ()


def files_of(image: ImageSource) -> list[Entry]:
    if isinstance(image, Composed):
        own = [file for part in image.parts for file in files_of(part.source)]
        return [*own, *(file for _, file in image.clouds), *sum(image.layers, ())]
    return [image] if isinstance(image, Entry) else [e for _, e in (*image.parts, *image.quality)]
