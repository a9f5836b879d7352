"""Reading a user's mask on its image's grid."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from rasterio.enums import MaskFlags, Resampling

from datasets_ingest.errors import GeosemiError
from datasets_ingest.labels.palettes import find_colours, may_hold_colours, read_colours, to_values
from datasets_ingest.rasters.gdal import RasterReader, check_ending, open_dataset, reading
from datasets_ingest.rasters.orientation import exif_orientation, upright
from datasets_ingest.rasters.warp import Warper
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.legend import MAX_MASK_VALUE, NO_VALUE
from datasets_ingest.schema.manifest import Colours
from datasets_ingest.storage.uris import Entry


class MaskFiles(NamedTuple):
    """Several label rasters that each cover a part of an image."""

    files: tuple[Entry, ...]

    @property
    def uri(self) -> str:
        return self.files[0].uri


class Mask:
    warnings = ()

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
        self.density = self._warper.density  # its pixels for one of the image's

    @property
    def colours(self) -> Colours | None:
        return find_colours(self.uri, self.dataset)

    def check(self) -> None:
        check_ending(self.uri, self.dataset)

    @property
    def nodata(self) -> int | None:
        """The mask's nodata tag. Its pixels are still read: a class list may make it a class."""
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


class MaskMosaic:
    """Reads several masks as one."""

    warnings = ()

    def __init__(self, masks: Sequence[Mask]) -> None:
        self.uri, self.nodata, self._masks = masks[0].uri, masks[0].nodata, masks
        self.is_narrow = all(mask.is_narrow for mask in masks)

    @property
    def colours(self) -> Colours | None:
        found = [colours for mask in self._masks if (colours := mask.colours)]
        main = tuple(sorted({colour for colours in found for colour in colours.main}))
        return Colours(main=main, by_index=None) if found else None

    def check(self) -> None:
        for mask in self._masks:
            mask.check()

    def read(self, box: Box) -> NDArray[np.int32]:
        merged = self._masks[0].read(box)
        for mask in self._masks[1:]:
            values = mask.read(box)
            merged = np.where((values == NO_VALUE) | (values == mask.nodata), merged, values)
        return merged


@contextmanager
def open_mask(
    uri: str, image: RasterReader, palette: Mapping[str, int] | None = None
) -> Iterator[Mask]:
    dataset = open_dataset(uri)
    with reading(uri):
        # A mask that fits its photograph only as that is stored turns with it.
        is_sideways = dataset.shape != image.native.shape == dataset.shape[::-1]
        if orientation := exif_orientation(dataset) or (is_sideways and image.orientation):
            dataset = upright(dataset, orientation)
    with dataset:
        yield Mask(uri, dataset, image, palette)


@contextmanager
def open_masks(
    masks: MaskFiles, image: RasterReader, palette: Mapping[str, int] | None
) -> Iterator[MaskMosaic]:
    with ExitStack() as files:
        yield MaskMosaic(
            [files.enter_context(open_mask(f.uri, image, palette)) for f in masks.files]
        )
