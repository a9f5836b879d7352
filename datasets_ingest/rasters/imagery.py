"""An image as users have it: one file, a file for each band, or a product, at any resolution."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.errors import GeosemiError
from datasets_ingest.rasters.band_stack import BandStackReader
from datasets_ingest.rasters.borders import WithoutBorder
from datasets_ingest.rasters.gdal import RasterReader, gdal_env
from datasets_ingest.rasters.pixels import PaletteReader
from datasets_ingest.rasters.reflectance import ProductReader, scaled_by_tags
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.sensors import AS_STORED, Product, Reading
from datasets_ingest.storage.uris import Entry

MIXED_RESOLUTIONS = 1.2  # the coarsest, as a multiple of the finest
_SAME_RESOLUTION = 0.02


class BandFiles(NamedTuple):
    """Several files that are one image."""

    uri: str  # as if it were a file
    stamp: str
    parts: tuple[tuple[str, Entry], ...]  # a band's name, or "" for a file of several


ImageSource = Entry | BandFiles | Product


def files_of(imagery: ImageSource) -> list[Entry]:
    if isinstance(imagery, Entry):
        return [imagery]
    quality = imagery.quality if isinstance(imagery, Product) else ()
    return [entry for _, entry in (*imagery.parts, *quality)]


class _SceneReader(PaletteReader):
    """A reader that takes a colour table of greys, as in panchromatic files, for one band."""

    @cached_property
    def has_palette(self) -> bool:
        colours = self.dataset.colormap(1).values() if super().has_palette else ()
        return any(len(set(colour[:3])) > 1 for colour in colours)


class SelectedBands(RasterReader):
    """Reads some bands of another reader, in a given order."""

    def __init__(self, image: RasterReader, positions: Sequence[int]) -> None:
        self._image, self._positions = image, list(positions)
        self.uri, self.dataset, self.native = image.uri, image.dataset, image.native
        self.box, self.dtype, self.indexes = image.box, image.dtype, image.indexes
        self.alpha, self.orientation, self.has_mask_band = None, image.orientation, True
        self.radiometry = image.radiometry

    @property
    def band_names(self) -> tuple[str, ...]:
        return tuple(self._image.band_names[position] for position in self._positions)

    def check_ending(self) -> None:
        self._image.check_ending()

    def read(self, box: Box) -> tuple[NDArray[Any], NDArray[np.bool_]]:
        pixels, valid = self._image.read(box)
        return pixels[self._positions], valid


def _is_untagged(image: RasterReader) -> bool:
    return image.dataset.nodata is None and not image.needs_mask_band


def differs(resolution: float | None, wanted: float | None) -> bool:
    return bool(resolution and wanted and abs(resolution / wanted - 1) > _SAME_RESOLUTION)


@contextmanager
def open_image(
    imagery: ImageSource | str,
    resolution: float | None = None,
    *,
    sidecars: bool = True,
    **how: Any,
) -> Iterator[RasterReader]:
    """Open an image with `open_reader`, and apply GDAL's settings while it is open."""
    with gdal_env(sidecars=sidecars), open_reader(imagery, resolution, **how) as reader:
        yield reader


@contextmanager
def open_reader(
    imagery: ImageSource | str,
    resolution: float | None = None,
    *,
    reduction: int = 1,
    as_picture: bool = False,
    bands: Sequence[int] | None = None,
    reading: Reading = AS_STORED,
) -> Iterator[RasterReader]:
    """Open an image, resampled to `resolution` if it is known to have another.

    `bands` are the positions of those to read. Files are read from their overviews, up to
    `reduction`, so the reader may be smaller than the image.
    """
    uri = imagery if isinstance(imagery, str) else imagery.uri
    is_file = isinstance(imagery, str | Entry)
    named = (
        [("", uri)] if isinstance(imagery, str | Entry) else [(n, e.uri) for n, e in imagery.parts]
    )
    if isinstance(imagery, Product) and imagery.error:
        raise GeosemiError(imagery.error)
    if isinstance(imagery, Product) and reading.scaled and not imagery.radiometry:
        raise GeosemiError(
            f"{uri} lacks the metadata that turns its numbers into reflectance. Download the "
            "whole product, or train with --raw-values."
        )
    with ExitStack() as files:

        def opened(file: str) -> RasterReader:
            image = (PaletteReader if as_picture else _SceneReader)(file, reduction)
            files.enter_context(image.dataset)
            return image

        parts = [(name, opened(file)) for name, file in named]
        finest = min((part.resolution for _, part in parts if part.resolution), default=None)
        resolution = resolution if differs(finest, resolution) else None
        reader: RasterReader
        if isinstance(imagery, Product):
            quality = [opened(entry.uri) for _, entry in imagery.quality]
            images = [image for _, image in parts]
            reader = ProductReader(imagery, images, quality, resolution, reading, bands)
            with reader.dataset:
                yield reader
            return
        may_have_border = reading.masks_border and all(_is_untagged(image) for _, image in parts)
        if may_have_border and is_file and len(parts[0][1].indexes) > 1:
            parts = [("", WithoutBorder(parts[0][1]))]
        if reading.scaled:
            parts = [(name, scaled_by_tags(image)) for name, image in parts]
        reader = parts[0][1]
        if resolution or not is_file:
            reader = BandStackReader(uri, parts, resolution)
            files.enter_context(reader.dataset)
            reader = WithoutBorder(reader) if may_have_border and not is_file else reader
        is_all = bands is None or list(bands) == list(range(len(reader.band_names)))
        yield reader if is_all else SelectedBands(reader, bands or ())
