"""An image as users have it: one file or a file for each band, at any resolution."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from affine import Affine
from numpy.typing import NDArray
from rasterio.enums import Resampling

from datasets_ingest.errors import GeosemiError, counted
from datasets_ingest.rasters.gdal import RasterReader, check_size, extent, gdal_env
from datasets_ingest.rasters.pixels import PaletteReader, to_type
from datasets_ingest.rasters.warp import Warper, blank
from datasets_ingest.schema.geometry import Box
from datasets_ingest.storage.uris import Entry

MIXED_RESOLUTIONS = 1.2  # the coarsest, as a multiple of the finest
_SAME_RESOLUTION = 0.02


class BandFiles(NamedTuple):
    """Several files that are one image."""

    uri: str  # as if it were a file
    stamp: str
    parts: tuple[tuple[str, Entry], ...]  # a band's name, or "" for a file of several


ImageSource = Entry | BandFiles


def files_of(imagery: ImageSource) -> list[Entry]:
    return [entry for _, entry in imagery.parts] if isinstance(imagery, BandFiles) else [imagery]


class _SceneReader(PaletteReader):
    """A reader that takes a colour table of greys, as in panchromatic files, for one band."""

    @cached_property
    def has_palette(self) -> bool:
        colours = self.dataset.colormap(1).values() if super().has_palette else ()
        return any(len(set(colour[:3])) > 1 for colour in colours)


class BandStackReader(RasterReader):
    """Reads several files on one grid: that of the finest, or one of `resolution` metres."""

    alpha, orientation, has_mask_band = None, None, True

    def __init__(
        self, uri: str, parts: Sequence[tuple[str, RasterReader]], resolution: float | None
    ) -> None:
        self.uri, self._parts = uri, parts
        finest = min((image for _, image in parts), key=lambda i: i.resolution or -i.box.pixels)
        grid = self.native = finest.dataset
        scale = finest.resolution / resolution if finest.resolution and resolution else 1
        height, width = (max(1, round(side * scale)) for side in grid.shape)
        transform = grid.transform @ Affine.scale(grid.width / width, grid.height / height)
        self.dataset = blank(grid.crs, transform, height, width)
        self.box, self.indexes = extent(self.dataset), list(range(1, len(self.band_names) + 1))
        self.dtype = np.result_type(*(image.dtype for _, image in parts))
        check_size(uri, self.box, len(self.indexes))
        self._warpers = [
            Warper(image.uri, image.dataset, finest.uri, self.dataset, grid) for _, image in parts
        ]
        for name, image in parts:
            if name and len(image.band_names) > 1:
                raise GeosemiError(
                    f"{image.uri} is named as the band {name}, but has "
                    f"{counted(len(image.band_names), 'band')}. Rename it."
                )

    @property
    def band_names(self) -> tuple[str, ...]:
        return tuple(n for name, part in self._parts for n in ([name] if name else part.band_names))

    def check_ending(self) -> None:
        for _, image in self._parts:
            image.check_ending()

    def read(self, box: Box) -> tuple[NDArray[Any], NDArray[np.bool_]]:
        layers, valid = [], np.ones((box.height, box.width), bool)
        for (_, image), warper in zip(self._parts, self._warpers, strict=True):
            pixels, present = image.read(box) if warper.aligned else _resampled(image, warper, box)
            layers.append(pixels.astype(self.dtype, copy=False))
            valid &= present
        return np.concatenate(layers), valid


class SelectedBands(RasterReader):
    """Reads some bands of another reader, in a given order."""

    def __init__(self, image: RasterReader, positions: Sequence[int]) -> None:
        self._image, self._positions = image, list(positions)
        self.uri, self.dataset, self.native = image.uri, image.dataset, image.native
        self.box, self.dtype, self.indexes = image.box, image.dtype, image.indexes
        self.alpha, self.orientation, self.has_mask_band = None, image.orientation, True

    @property
    def band_names(self) -> tuple[str, ...]:
        return tuple(self._image.band_names[position] for position in self._positions)

    def check_ending(self) -> None:
        self._image.check_ending()

    def read(self, box: Box) -> tuple[NDArray[Any], NDArray[np.bool_]]:
        pixels, valid = self._image.read(box)
        return pixels[self._positions], valid


def _resampled(
    image: RasterReader, warper: Warper, box: Box
) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """Read a box on the warper's grid.

    Nodata is left out of means, or it would darken its neighbours.
    """
    exact = np.result_type(image.dtype, np.float32)
    values = np.empty((len(image.band_names), box.height, box.width), exact)
    how = Resampling.average if warper.density > 1.5 else Resampling.bilinear
    warper.fill(values, box, partial(_with_gaps, image, exact), np.nan, how)
    return to_type(np.nan_to_num(values), image.dtype), np.asarray(~np.isnan(values).any(axis=0))


def _with_gaps(image: RasterReader, dtype: Any, box: Box) -> NDArray[Any]:
    pixels, valid = image.read(box)
    return np.where(valid, pixels, dtype.type(np.nan))


def differs(resolution: float | None, wanted: float | None) -> bool:
    return bool(resolution and wanted and abs(resolution / wanted - 1) > _SAME_RESOLUTION)


@contextmanager
def open_image(
    imagery: ImageSource | str,
    resolution: float | None = None,
    *,
    sidecars: bool = True,
    as_picture: bool = False,
    bands: Sequence[int] | None = None,
) -> Iterator[RasterReader]:
    """Open an image, resampled to `resolution` if it is known to have another.

    `bands` are the positions of those to read.
    """
    uri = imagery if isinstance(imagery, str) else imagery.uri
    named = (
        [(n, e.uri) for n, e in imagery.parts] if isinstance(imagery, BandFiles) else [("", uri)]
    )
    with gdal_env(sidecars=sidecars), ExitStack() as files:
        parts: list[tuple[str, RasterReader]] = []
        for name, file in named:
            parts.append((name, image := (PaletteReader if as_picture else _SceneReader)(file)))
            files.enter_context(image.dataset)
        finest = min((part.resolution for _, part in parts if part.resolution), default=None)
        resolution = resolution if differs(finest, resolution) else None
        reader = parts[0][1]
        if resolution or isinstance(imagery, BandFiles):
            reader = BandStackReader(uri, parts, resolution)
            files.enter_context(reader.dataset)
        is_all = bands is None or list(bands) == list(range(len(reader.band_names)))
        yield reader if is_all else SelectedBands(reader, bands or ())
