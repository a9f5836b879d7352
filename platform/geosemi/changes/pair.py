"""Reads two dates, each of one or more scenes on any grid, on one grid."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np
from affine import Affine
from numpy.typing import NDArray
from scipy import ndimage

from datasets_ingest.rasters.band_stack import on_grid
from datasets_ingest.rasters.borders import is_blank
from datasets_ingest.rasters.gdal import RasterReader, gdal_env
from datasets_ingest.rasters.ground import Grid
from datasets_ingest.rasters.imagery import open_reader
from datasets_ingest.rasters.warp import NoOverlapError, Warper, blank
from datasets_ingest.schema.geometry import Box
from geosemi.inference.image_input import ImageInput

Planes = NDArray[np.float32]  # (bands, H, W), with NaN where the ground is not observed

_OPEN_SCENES = 16
_UNTAGGED_NODATA = (-9999, -32768)


class Placed(NamedTuple):
    input: ImageInput
    box: Box  # that it covers of the pair's grid


class Pair(NamedTuple):
    grid: Grid
    before: tuple[Placed, ...]
    after: tuple[Placed, ...]
    band_names: tuple[str, ...]
    shift: tuple[float, float] = (0, 0)  # rows and columns by which `after` shows the ground off

    @property
    def uris(self) -> tuple[str, str]:
        return self.before[0].input.uri, self.after[0].input.uri

    def read_with(self, **how: Any) -> "Pair":
        before, after = (
            tuple(Placed(s._replace(reading=s.reading._replace(**how)), box) for s, box in side)
            for side in (self.before, self.after)
        )
        return self._replace(before=before, after=after)

    @contextmanager
    def open(self) -> Iterator["PairReader"]:
        with gdal_env(), PairReader(self) as reader:
            yield reader


class PairReader(RasterReader, ExitStack):
    """As a raster, it has the bands of the first date and then those of the second."""

    alpha, orientation, has_mask_band, radiometry = None, None, True, ""

    def __init__(self, pair: Pair, reduction: int = 1, bands: Sequence[int] | None = None) -> None:
        """For pictures, it takes a `reduction` and some `bands`, whose own dates alone count."""
        ExitStack.__init__(self)
        crs, transform, whole = pair.grid
        self.box = Box(0, 0, *(-(-side // reduction) for side in whole[2:]))
        scale = Affine.scale(whole.width / self.box.width, whole.height / self.box.height)
        placed = transform @ scale if pair.grid.is_georeferenced else transform
        self.dataset = self.native = self.enter_context(blank(crs, placed, *self.box[2:]))
        self.uri, self.dtype = pair.uris[0], np.dtype(np.float32)
        self.indexes = list(range(2 * len(pair.band_names)) if bands is None else bands)
        self._pair, self._reduction = pair, reduction
        self._open: dict[ImageInput, tuple[ExitStack, RasterReader, Warper | None]] = {}
        self.callback(self._keep, 0)

    @property
    def band_names(self) -> tuple[str, ...]:
        names = [f"{name} {when}" for when in ("before", "after") for name in self._pair.band_names]
        return tuple(names[index] for index in self.indexes)

    def _keep(self, most: int) -> None:
        while len(self._open) > most:
            self._open.pop(next(iter(self._open)))[0].close()

    def _opened(self, scene: ImageInput) -> tuple[RasterReader, Warper | None]:
        if scene not in self._open:
            self._keep(_OPEN_SCENES)
            # Blank pixels count as unobserved wherever they lie, which saves a pass over the file.
            how: Any = {"bands": scene.bands, "reading": scene.reading._replace(masks_border=False)}
            opening = open_reader(scene.source, reduction=self._reduction, **how)
            image = _Observed((files := ExitStack()).enter_context(opening), scene)
            try:
                warper = Warper(image.uri, image.dataset, self.uri, self.dataset, self.dataset)
            except NoOverlapError:
                warper = None
            self._open[scene] = files, image, warper
        return self._open[scene][1:]

    def _mosaic(self, scenes: Sequence[Placed], box: Box) -> Planes:
        values = np.full((len(self._pair.band_names), box.height, box.width), np.nan, np.float32)
        for scene, place in scenes:
            reduced = Box(*(edge // self._reduction for edge in place)).grown(1)
            if (part := box.clip(reduced).clip(self.box)).pixels:
                image, warper = self._opened(scene)
                if warper:
                    own = values[:, *part.within(box)]
                    found = on_grid(image, warper, part, range(len(values)))
                    np.copyto(own, found, where=np.isnan(own[0]))
        return values

    def date(self, number: int, box: Box) -> Planes:
        """Read any box of the first date, 0, or of the second."""
        if not number or not any(self._pair.shift):
            return self._mosaic((self._pair.before, self._pair.after)[number], box)
        shift = [own / self._reduction for own in self._pair.shift]
        down, across = map(math.floor, shift)
        source = Box(
            box.top + down, box.left + across, box.bottom + down + 1, box.right + across + 1
        )
        values = self._mosaic(self._pair.after, source)
        for axis, share in ((1, shift[0] - down), (2, shift[1] - across)):
            first, second = np.delete(values, -1, axis), np.delete(values, 0, axis)
            values = first + np.float32(share) * (second - first) if share else first
        return values

    def dates(self, box: Box) -> tuple[Planes, Planes, NDArray[np.bool_]]:
        before, after = self.date(0, box), self.date(1, box)
        return before, after, ~np.isnan(before[0] + after[0])

    def read(self, box: Box) -> tuple[NDArray[Any], NDArray[np.bool_]]:
        wanted = [divmod(index, len(self._pair.band_names)) for index in self.indexes]
        dates = {number: self.date(number, box) for number in {number for number, _ in wanted}}
        values = np.stack([dates[number][band] for number, band in wanted])
        return np.nan_to_num(values), np.asarray(~np.isnan(values).any(axis=0))


class _Observed(RasterReader):
    def __init__(self, image: RasterReader, scene: ImageInput) -> None:
        self._image, self._scaling = image, scene.scaling
        self.uri, self.dataset, self.box = image.uri, image.dataset, image.box

    def read(self, box: Box) -> tuple[NDArray[Any], NDArray[np.bool_]]:
        pixels, valid = self._image.read(box)
        valid = valid & ~is_blank(pixels)
        if pixels.dtype.kind != "u":
            valid &= np.isfinite(pixels).all(axis=0) & ~np.isin(pixels, _UNTAGGED_NODATA).any(
                axis=0
            )
        return self._scaling(pixels) if self._scaling else pixels, valid


def blurred(planes: Planes, valid: NDArray[np.bool_], scale: float) -> Planes:
    """Take Gaussian means over the observed pixels. The others must be 0."""
    weights = ndimage.gaussian_filter(valid.astype(np.float32), scale).clip(1e-6)
    return np.asarray(ndimage.gaussian_filter(planes, scale, axes=(-2, -1)) / weights, np.float32)
