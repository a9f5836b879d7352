"""Opens any kind of image, at any resolution."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.errors import GeosemiError
from datasets_ingest.rasters.band_stack import BandStackReader
from datasets_ingest.rasters.borders import WithoutBorder
from datasets_ingest.rasters.composed import ComposedReader
from datasets_ingest.rasters.cubes import CubeReader
from datasets_ingest.rasters.gdal import RasterReader, gdal_env
from datasets_ingest.rasters.gdal import reading as reading_file
from datasets_ingest.rasters.pixels import PaletteReader
from datasets_ingest.rasters.reflectance import ProductReader, scaled_by_tags
from datasets_ingest.rasters.retiled import Retiled
from datasets_ingest.rasters.sources import Composed, ImageSource
from datasets_ingest.rasters.validity import missing_values
from datasets_ingest.schema.file_names import CUBE
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.sensors import AS_STORED, Product, Reading
from datasets_ingest.storage.uris import Entry

MIXED_RESOLUTIONS = 1.2  # the coarsest, as a multiple of the finest
_SAME_RESOLUTION = 0.02


class _SceneReader(PaletteReader):
    """A reader that takes a colour table of greys, as in panchromatic files, for one band."""

    @cached_property
    def has_palette(self) -> bool:
        colours = self.dataset.colormap(1).values() if super().has_palette else ()
        return any(len(set(colour[:3])) > 1 for colour in colours)

    def read_gaps(
        self, box: Box, bands: Sequence[int], one_by_one: bool = False
    ) -> NDArray[np.float32]:
        if self.has_palette or len(self._dtypes) > 1:
            return super().read_gaps(box, bands)
        indexes = [self.indexes[band] for band in bands] if one_by_one else self.indexes
        with reading_file(self.uri):
            pixels = self.dataset.read(indexes, window=box.window)
            hidden = ~self._shown(box)
        nodata = [self.dataset.nodatavals[index - 1] for index in indexes]
        gaps = missing_values(pixels, nodata, one_by_one) | hidden
        values = np.where(gaps, np.float32("nan"), pixels).astype(np.float32, copy=False)
        return values if one_by_one else values[list(bands)]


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
    if isinstance(imagery, Composed) and imagery.composition.bands:
        with ExitStack() as files:
            yield _selected(_open_composed(imagery, resolution, reading, files), bands)
        return
    if isinstance(imagery, Composed) and imagery.composition.dates:
        imagery = imagery.parts[0].source  # until its bands are chosen, only its ground is of use
    uri = imagery if isinstance(imagery, str) else imagery.uri
    is_file, named = isinstance(imagery, str | Entry), [("", uri)]
    if isinstance(imagery, Product):
        named = [(name, file.uri) for name, file in imagery.parts]
    elif isinstance(imagery, Composed):
        named = [(part.name, part.source.uri) for part in imagery.parts]
    if isinstance(imagery, Product) and imagery.error:
        raise GeosemiError(imagery.error)
    if isinstance(imagery, Product) and reading.scaled and not imagery.radiometry:
        raise GeosemiError(
            f"{uri} lacks the metadata that turns its numbers into reflectance. Download the "
            "whole product, or train with --raw-values."
        )
    with ExitStack() as files:

        def opened(file: str) -> RasterReader:
            image: RasterReader = (
                CubeReader(file, files, reading.scaled)
                if CUBE.search(file)
                else (PaletteReader if as_picture else _SceneReader)(file, reduction)
            )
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
        if reading.scaled and not CUBE.search(named[0][1]):  # xarray has done it
            parts = [(name, scaled_by_tags(image)) for name, image in parts]
        reader = parts[0][1]
        if resolution or not is_file:
            reader = BandStackReader(uri, parts, resolution)
            files.enter_context(reader.dataset)
            reader = WithoutBorder(reader) if may_have_border and not is_file else reader
        yield _selected(reader, bands)


def _selected(reader: RasterReader, bands: Sequence[int] | None) -> RasterReader:
    is_all = bands is None or list(bands) == list(range(len(reader.band_names)))
    return reader if is_all else SelectedBands(reader, bands or ())


def _open_composed(
    image: Composed, resolution: float | None, reading: Reading, files: ExitStack
) -> ComposedReader:
    def opened(source: ImageSource | str, how: Reading) -> RasterReader:
        return files.enter_context(open_reader(source, reading=how))

    # A series finds each date's border as it goes, and saves a pass over every file.
    own = reading._replace(masks_border=reading.masks_border and not image.composition.steps)
    parts = [opened(part.source, own) for part in image.parts]
    retiled = {
        number: Retiled(parts[number], partial(opened, how=own), files)
        for number, (part, _, _) in enumerate(image.parts)
        if image.composition.steps and isinstance(part, Entry) and not CUBE.search(part.uri)
    }
    clouds = [opened(file, AS_STORED) for _, file in image.clouds]
    layers = [[opened(f, Reading(masks_border=False)) for f in layer] for layer in image.layers]
    finest = min((part.resolution for part in parts if part.resolution), default=None)
    resolution = resolution if differs(finest, resolution) else None
    reader = ComposedReader(image, parts, clouds, layers, resolution, retiled)
    files.enter_context(reader.dataset)
    return reader
