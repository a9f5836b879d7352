"""Reading a user's mask on its image's grid."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rasterio.enums import MaskFlags, Resampling

from datasets_ingest.errors import GeosemiError
from datasets_ingest.labels.palettes import may_hold_colours, read_colours, to_values
from datasets_ingest.rasters.gdal import RasterReader, check_ending, open_dataset, reading
from datasets_ingest.rasters.warp import Warper
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.legend import MAX_MASK_VALUE, NO_VALUE


class Mask:
    def __init__(
        self, uri: str, dataset: Any, image: RasterReader, palette: Mapping[str, int] | None
    ) -> None:
        self.uri, self.dataset, self._palette = uri, dataset, palette
        if dataset.count > 1 and (dataset.count > 4 or not may_hold_colours(dataset)):
            raise GeosemiError(
                f"{uri} has {dataset.count} bands of {dataset.dtypes[0]}, but a mask has one band "
                "of class values, or 8-bit colours. Convert it."
            )
        self._by_colour = dataset.count > 1 or bool(palette and may_hold_colours(dataset))
        self.is_narrow = dataset.dtypes[0] == "uint8" and not self._by_colour
        self._warper = Warper(uri, dataset, image.uri, image.dataset, image.native)

    def check(self) -> None:
        check_ending(self.uri, self.dataset)

    @property
    def nodata(self) -> int | None:
        """The mask's nodata tag.

        Its pixels are still read: a class list may make it a class.

        Its pixels are still read, since a class list may make it a class.
        """
        tag = None if self._by_colour else self.dataset.nodata
        return int(tag) if tag is not None and 0 <= tag <= MAX_MASK_VALUE else None

    def read(self, box: Box) -> NDArray[np.int32]:
        """Read the mask values under a box of the image, with NO_VALUE or OFF_PALETTE if none."""
        if self._warper.aligned:
            return self._values(box)
        target = np.empty((1, box.height, box.width), np.int32)
        self._warper.fill(
            target, box, lambda under: self._values(under)[None], NO_VALUE, Resampling.nearest
        )
        return np.asarray(target[0])

    def _values(self, box: Box) -> NDArray[np.int32]:
        if self._by_colour:
            colours = read_colours(self.uri, self.dataset, box)
            return to_values(colours, self._palette, exact=self.dataset.count < 3)
        with reading(self.uri):
            raw = self.dataset.read(1, window=box.window)
            hidden = self.dataset.mask_flag_enums[0] == [MaskFlags.per_dataset]
            shown = self.dataset.read_masks(1, window=box.window) > 0 if hidden else True
        if raw.dtype in (np.uint8, np.uint16) and not hidden:
            return np.asarray(raw, np.int32)
        present = (raw >= 0) & shown  # false for NaN too
        if self.nodata is None and self.dataset.nodata is not None:
            present &= raw != self.dataset.nodata
        kept = raw[present]
        wrong = kept[(kept > MAX_MASK_VALUE) | (kept != np.floor(kept))]
        if wrong.size:
            raise GeosemiError(
                f"{self.uri} holds {wrong[0]:g}, but class values are whole numbers up to "
                f"{MAX_MASK_VALUE}. Was it resampled? Use nearest-neighbour for masks."
            )
        return np.where(present, raw, np.int32(NO_VALUE)).astype(np.int32)


@contextmanager
def open_mask(
    uri: str, image: RasterReader, palette: Mapping[str, int] | None = None
) -> Iterator[Mask]:
    with open_dataset(uri) as dataset:
        yield Mask(uri, dataset, image, palette)
