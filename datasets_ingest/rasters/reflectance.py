"""Readers that turn stored numbers into reflectance, and clouds into nodata."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.errors import GeosemiError, counted
from datasets_ingest.rasters.band_stack import BandStackReader
from datasets_ingest.rasters.gdal import RasterReader, reading
from datasets_ingest.rasters.quality import CLEAR, CLOUDY, LEAST_BANDS, NO_DATA, classify_quality
from datasets_ingest.rasters.warp import Warper
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.sensors import BY_TAGS, Product, Reading, Scaling

_JPEG_2000_BLOCK = 1024  # of Sentinel-2's files, which are slow to decode twice


class ScaledReader(RasterReader):
    """Reads another reader's bands through a scale and an offset each, if they are given."""

    needs_mask_band = True

    def __init__(
        self, image: RasterReader, scaling: Scaling | None, zero_is_nodata: bool = False
    ) -> None:
        self._image, self._scaling, self._zero_is_nodata = image, scaling, zero_is_nodata
        self.uri, self.dataset, self.native = image.uri, image.dataset, image.native
        self.box, self.indexes, self.orientation = image.box, image.indexes, image.orientation
        self.alpha, self.radiometry = None, BY_TAGS
        self.dtype = np.dtype(np.float32) if scaling else image.dtype

    @property
    def band_names(self) -> tuple[str, ...]:
        return self._image.band_names

    def read(self, box: Box) -> tuple[NDArray[Any], NDArray[np.bool_]]:
        pixels, valid = self._image.read(box)
        if self._zero_is_nodata:
            valid &= pixels.any(axis=0)
        return self._scaling(np.where(valid, pixels, 0)) if self._scaling else pixels, valid

    def read_gaps(
        self, box: Box, bands: Sequence[int], one_by_one: bool = False
    ) -> NDArray[np.float32]:
        if self._zero_is_nodata or not self._scaling:
            return super().read_gaps(box, bands)
        each = (np.broadcast_to(v, len(self.band_names))[list(bands)] for v in self._scaling)
        return Scaling(*map(tuple, each))(self._image.read_gaps(box, bands, one_by_one))


def scaled_by_tags(image: RasterReader) -> RasterReader:
    """Apply a file's scale and offset tags, if it has any."""
    scales, offsets = image.dataset.scales, image.dataset.offsets
    scaling = [Scaling(scales[index - 1], offsets[index - 1]) for index in image.indexes]
    if set(scaling) == {Scaling()}:
        return image
    if not all(scale for scale, _ in scaling) or not np.isfinite(scaling).all():
        raise GeosemiError(f"{image.uri} has a scale tag of zero or NaN. Correct or remove it.")
    return ScaledReader(image, Scaling.of_bands(scaling))


class ProductReader(BandStackReader):
    """Reads a product's bands on the finest one's grid. It counts the pixels that it masks."""

    def __init__(
        self,
        product: Product,
        files: Sequence[RasterReader],
        quality: Sequence[RasterReader],
        resolution: float | None,
        how: Reading,
        bands: Sequence[int] | None,
    ) -> None:
        if (found := sum(len(file.indexes) for file in files)) != len(product.names):
            raise GeosemiError(
                f"{product.uri} has {counted(found, 'band')}, but its name says "
                f"{len(product.names)}. Download it again."
            )
        each, scaling = found // len(files), product.scaling if how.scaled else ()
        scalings = [
            Scaling.of_bands(scaling[first : first + each]) for first in range(0, found, each)
        ]
        parts = [
            ("", ScaledReader(file, own, zero_is_nodata=True))
            for file, own in zip(files, scalings, strict=True)
        ]
        self._names = product.names
        super().__init__(product.uri, parts, resolution)
        self.radiometry = product.radiometry if how.scaled else ""
        self._keeps_clouds, self._positions = how.keep_clouds, list(bands or range(found))
        self._names = tuple(product.names[position] for position in self._positions)
        if each == 1:  # so that the other bands are not decoded
            self._parts = [self._parts[i] for i in self._positions]
            self._warpers = [self._warpers[i] for i in self._positions]
            files, self._positions = [files[i] for i in self._positions], []
        layers = [(kind, file) for (kind, _), file in zip(product.quality, quality, strict=True)]
        for kind, file in layers:
            if file.dataset.count < LEAST_BANDS.get(kind, 1):
                raise GeosemiError(f"{file.uri} has too few bands for {kind}. Download it again.")
        self._saturated = product.saturated
        layers += [("", file) for file in files if product.saturated and not how.keep_clouds]
        self._quality = [
            (kind, file, Warper(file.uri, file.dataset, self.uri, self.dataset, self.native))
            for kind, file in layers
        ]

    @property
    def band_names(self) -> tuple[str, ...]:
        return self._names

    def check_ending(self) -> None:
        for _, file, _ in self._quality:
            file.check_ending()
        super().check_ending()

    read_gaps = RasterReader.read_gaps  # its quality layers hold for all bands

    def chunks(self, part: Box | None = None) -> Iterator[Box]:
        return (part or self.box).cut(_JPEG_2000_BLOCK, _JPEG_2000_BLOCK)

    def _states(self, kind: str, file: RasterReader, warper: Warper, box: Box) -> NDArray[Any]:
        def read(part: Box) -> NDArray[np.uint8]:
            with reading(file.uri):
                layers = file.dataset.read(window=part.window)
            if not kind:
                return np.asarray(layers[:1] == self._saturated, np.uint8)
            return classify_quality(kind, layers, self._names)[None]

        return warper.worst(box, read, CLEAR)

    def read(self, box: Box) -> tuple[NDArray[Any], NDArray[np.bool_]]:
        pixels, valid = super().read(box)
        worst = np.zeros(valid.shape, np.uint8)
        for layer in self._quality:
            np.maximum(worst, self._states(*layer, box), out=worst)
        valid &= worst != NO_DATA
        if not self._keeps_clouds:
            self.masked_pixels += int((valid & (worst == CLOUDY)).sum())
            valid &= worst == CLEAR
        pixels[:, ~valid] = 0  # else the checksum would depend on the product's offset
        return pixels[self._positions] if self._positions else pixels, valid
