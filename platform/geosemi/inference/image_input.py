"""How a model reads an image: which bands, at which resolution, and on which scale."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from datasets_ingest.rasters.gdal import RasterReader
from datasets_ingest.rasters.imagery import open_image
from datasets_ingest.rasters.reflectance import ScaledReader
from datasets_ingest.rasters.sources import ImageSource
from datasets_ingest.schema.sensors import AS_STORED, Reading, Scaling


class ImageInput(NamedTuple):
    source: ImageSource | str
    bands: tuple[int, ...] | None = None
    resolution: float | None = None  # to resample it to
    reading: Reading = AS_STORED  # as a store's tiles are
    scaling: Scaling | None = None  # of --scale, --offset or --match-to
    as_picture: bool = False

    @property
    def uri(self) -> str:
        return self.source if isinstance(self.source, str) else self.source.uri

    @contextmanager
    def open(self, sidecars: bool = True) -> Iterator[RasterReader]:
        with open_image(
            self.source,
            self.resolution,
            sidecars=sidecars,
            as_picture=self.as_picture,
            bands=self.bands,
            reading=self.reading,
        ) as image:
            yield ScaledReader(image, self.scaling) if self.scaling else image
