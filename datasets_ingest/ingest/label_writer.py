"""Writes one scene's labels to the store."""

import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.errors import GeosemiError
from datasets_ingest.labels.masks import Mask, MaskFiles, MaskMosaic, open_mask, open_masks
from datasets_ingest.labels.palettes import MOST_OFF_PALETTE, OFF_PALETTE
from datasets_ingest.labels.rasterize import VectorMask
from datasets_ingest.labels.soft_edges import THIN_SHARE, count_solid
from datasets_ingest.layouts import Scene
from datasets_ingest.rasters.gdal import RasterReader, extent
from datasets_ingest.rasters.geotiff import COMPRESSION, create_geotiff
from datasets_ingest.rasters.ground import Grid
from datasets_ingest.schema.geometry import Box, CoverageBuilder
from datasets_ingest.schema.legend import NO_VALUE
from datasets_ingest.schema.manifest import Colours, Labels
from datasets_ingest.storage import uris

_MAX_DISTINCT_VALUES = 1024


class _Overlaid:
    """Reads a mask, and features where there are any."""

    is_narrow = False

    def __init__(self, mask: Mask | MaskMosaic, vectors: VectorMask) -> None:
        self._mask, self.vectors = mask, vectors
        self.uri, self.nodata, self.warnings = mask.uri, mask.nodata, vectors.warnings

    @property
    def colours(self) -> Colours | None:
        return self._mask.colours

    def check(self) -> None:
        self._mask.check()
        self.vectors.check()

    def read(self, box: Box) -> NDArray[np.int32]:
        drawn = self.vectors.read(box)
        return np.where(drawn == NO_VALUE, self._mask.read(box), drawn)


AnyMask = Mask | MaskMosaic | VectorMask | _Overlaid


@contextmanager
def open_labels(
    scene: Scene, image: RasterReader, palette: dict[str, int] | None
) -> Iterator[AnyMask | None]:
    under, vectors, grid = scene.raster_mask, scene.vectors, Grid.of(image.dataset)
    if not under:
        yield VectorMask(vectors, image.uri, grid) if vectors else None
        return
    with (
        open_masks(under, image, palette)
        if isinstance(under, MaskFiles)
        else open_mask(under.uri, image, palette)
    ) as mask:
        on_top = vectors and VectorMask(vectors._replace(uncovered=NO_VALUE), image.uri, grid)
        yield _Overlaid(mask, on_top) if on_top else mask


class LabelWriter:
    """Stores the user's own values, so that a new class list needs no new files."""

    def __init__(
        self,
        files: ExitStack,
        store: str,
        file: str,
        grid: Any,
        mask: AnyMask,
        colours: Colours | None,
    ) -> None:
        self._file, self._mask, self._colours, self._off_palette = file, mask, colours, 0
        self._counts, self._solid = Counter[int](), Counter[int]()
        self._coverage: dict[int, CoverageBuilder] = defaultdict(
            lambda: CoverageBuilder(extent(grid))
        )
        self._checksum = 0
        self._dtype = "int16" if mask.is_narrow else "int32"
        path = files.enter_context(uris.staged(uris.join(store, file)))
        self._copy = files.enter_context(
            create_geotiff(path, grid, count=1, dtype=self._dtype, nodata=NO_VALUE, **COMPRESSION)
        )

    def add(self, box: Box, values: NDArray[np.int32]) -> None:
        self._off_palette += int((strays := values == OFF_PALETTE).sum())
        values[strays] = NO_VALUE
        counts = count_values(values)
        self._counts.update(counts)
        if len(self._counts) > _MAX_DISTINCT_VALUES:
            is_mask = not isinstance(self._mask, VectorMask)
            fix = "Are images and masks swapped?" if is_mask else "Choose another --class-field."
            raise GeosemiError(
                f"{self._mask.uri} holds over {_MAX_DISTINCT_VALUES} different values, so it is "
                f"not a mask of classes. {fix}"
            )
        if not isinstance(self._mask, VectorMask):
            self._solid += count_solid(values)
        for value in counts:
            self._coverage[value].add(box, values == value)
        self._checksum = zlib.crc32(values.data, self._checksum)
        self._copy.write(values.astype(self._dtype), 1, window=box.window)

    def describe(self) -> Labels:
        share = self._off_palette / max(1, self._off_palette + self._counts.total())
        if share > MOST_OFF_PALETTE:
            raise GeosemiError(
                f"In {self._mask.uri}, {share:.0%} of the pixels have the colour of no class. Save "
                "masks without JPEG compression or smoothing, or add the colours to --classes."
            )
        thin = [v for v, n in self._counts.items() if v < 256 and self._solid[v] <= THIN_SHARE * n]
        if isinstance(self._mask, _Overlaid):  # points are thin, and no soft edge
            thin = [*{*thin} - {shape.value for shape in self._mask.vectors.index.shapes}]
        return Labels(
            file=self._file,
            source=self._mask.uri,
            nodata=self._mask.nodata,
            counts=dict(sorted(self._counts.items())),
            coverage={value: cells.build() for value, cells in sorted(self._coverage.items())},
            checksum=self._checksum,
            colours=self._colours,
            off_palette=self._off_palette,
            thin=tuple(sorted(thin)) if self._solid else (),
        )


def count_values(mask_values: NDArray[Any]) -> dict[int, int]:
    counts = np.bincount(mask_values.ravel() + 1)[1:]
    return {int(value): int(counts[value]) for value in np.flatnonzero(counts)}
