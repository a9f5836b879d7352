"""Reading a user's mask on its image's grid."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from affine import Affine
from numpy.typing import NDArray
from rasterio.warp import reproject, transform_bounds

from datasets_ingest.classes import MAX_MASK_VALUE, NO_VALUE
from datasets_ingest.errors import GeosemiError
from datasets_ingest.geometry import Box
from datasets_ingest.rasters import Image, extent, open_dataset, reading


def bounds(transform: Affine, box: Box) -> tuple[float, float, float, float]:
    """The smallest x and y, then the largest, of a box's corners after `transform`."""
    corners = [transform @ (x, y) for x in (box.left, box.right) for y in (box.top, box.bottom)]
    xs, ys = zip(*corners, strict=True)
    return min(xs), min(ys), max(xs), max(ys)


class Mask:
    def __init__(self, uri: str, dataset: Any, image: Image) -> None:
        self.uri = uri
        self.dataset = dataset
        self._grid = image.dataset
        if dataset.count != 1:
            raise GeosemiError(
                f"{uri} has {dataset.count} bands, but a mask has one band of class values. "
                "Convert its colours to values."
            )
        self._aligned = self._is_aligned(image)
        if not self._aligned and not self._footprint(image.box).pixels:
            raise GeosemiError(
                f"{uri} does not overlap its image {image.uri}. Check that they belong together, "
                "and that the CRS of each is right."
            )

    def _is_aligned(self, image: Image) -> bool:
        mask, grid = self.dataset, self._grid
        if mask.transform.is_identity or grid.transform.is_identity:
            if mask.shape != grid.shape:
                raise GeosemiError(
                    f"{self.uri} is {mask.width} x {mask.height} px, but its image {image.uri} is "
                    f"{grid.width} x {grid.height}. Georeference both, or give them one size."
                )
            return True
        corners = bounds(~mask.transform @ grid.transform, image.box)
        return (
            not self._crs_differs
            and mask.shape == grid.shape
            and (~mask.transform @ grid.transform).almost_equals(Affine.identity(), 0.01)
            and np.allclose(corners, (0, 0, mask.width, mask.height), rtol=0, atol=0.01)
        )

    @property
    def _crs_differs(self) -> bool:
        return bool(self.dataset.crs and self._grid.crs and self.dataset.crs != self._grid.crs)

    def _footprint(self, box: Box) -> Box:
        """The mask's pixels that lie under a box of the image."""
        ground = bounds(self._grid.transform, box)
        if self._crs_differs:
            ground = transform_bounds(self._grid.crs, self.dataset.crs, *ground)
        if not np.isfinite(ground).all():
            return Box(0, 0, 0, 0)
        west, south, east, north = ground
        unit_to_ground = Affine(east - west, 0, west, 0, north - south, south)
        left, top, right, bottom = bounds(~self.dataset.transform @ unit_to_ground, Box(0, 0, 1, 1))
        under = Box(math.floor(top), math.floor(left), math.ceil(bottom), math.ceil(right))
        return under.clip(extent(self.dataset))

    @property
    def nodata(self) -> int | None:
        """The tagged value stays in what is read, since a class list may make it a class."""
        tag = self.dataset.nodata
        return int(tag) if tag is not None and 0 <= tag <= MAX_MASK_VALUE else None

    def read(self, box: Box) -> NDArray[np.int32]:
        """Mask values under a box of the image, and NO_VALUE where there is none."""
        if self._aligned:
            return self._values(box)
        values = np.full((box.height, box.width), NO_VALUE, np.int32)
        source = self._footprint(box)
        if source.pixels:
            crs = self._grid.crs or self.dataset.crs or "EPSG:3857"  # any, if neither has one
            reproject(
                self._values(source),
                values,
                src_transform=self.dataset.transform @ Affine.translation(source.left, source.top),
                src_crs=self.dataset.crs or crs,
                dst_transform=self._grid.transform @ Affine.translation(box.left, box.top),
                dst_crs=crs,
                dst_nodata=NO_VALUE,
            )
        return values

    def _values(self, box: Box) -> NDArray[np.int32]:
        with reading(self.uri):
            raw = self.dataset.read(1, window=box.window)
        if raw.dtype in (np.uint8, np.uint16):
            return np.asarray(raw, np.int32)
        present = raw >= 0  # false for NaN too
        if self.nodata is None and self.dataset.nodata is not None:
            present &= raw != self.dataset.nodata
        kept = raw[present]
        wrong = kept[(kept > MAX_MASK_VALUE) | (kept != np.floor(kept))]
        if wrong.size:
            raise GeosemiError(
                f"{self.uri} holds {wrong[0]:g}, but class values are whole numbers up to "
                f"{MAX_MASK_VALUE}. Was it resampled? Use nearest-neighbour for masks."
            )
        return np.where(present, raw, NO_VALUE).astype(np.int32)


@contextmanager
def open_mask(uri: str, image: Image) -> Iterator[Mask]:
    with open_dataset(uri) as dataset:
        yield Mask(uri, dataset, image)
