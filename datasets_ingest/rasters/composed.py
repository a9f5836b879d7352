"""Reads layers on one ground, each with its own gaps, as the bands that a model takes."""

import math
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rasterio.enums import Resampling

from datasets_ingest.errors import GeosemiError, counted
from datasets_ingest.rasters.band_stack import BandStackReader, on_grid
from datasets_ingest.rasters.gdal import BLOCK, RasterReader, reading
from datasets_ingest.rasters.ground import Grid
from datasets_ingest.rasters.indices import (
    height_band,
    index_bands,
    normalised_difference,
    slope_degrees,
)
from datasets_ingest.rasters.pixels import to_type
from datasets_ingest.rasters.planes import PartHeader, Plane, list_planes
from datasets_ingest.rasters.retiled import Retiled
from datasets_ingest.rasters.sources import Composed
from datasets_ingest.rasters.time_gaps import Values, interpolate
from datasets_ingest.rasters.warp import Warper
from datasets_ingest.schema.bands import match_bands
from datasets_ingest.schema.composition import SLOPE
from datasets_ingest.schema.dates import years_later
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.sensors import differ_in_level

_MOST_VALUES = 16 << 20  # of the observations that are held at once
_MOST_NEEDED = 3  # clear observations, without which a series would be a guess


class ComposedReader(BandStackReader):
    """It counts the values that it fills, and the pixels that it masks."""

    _valid_pixels = 0

    def __init__(
        self,
        image: Composed,
        parts: Sequence[RasterReader],
        clouds: Sequence[RasterReader],
        layers: Sequence[Sequence[RasterReader]],
        resolution: float | None,
        retiled: Mapping[int, Retiled],
    ) -> None:
        self._retiled = retiled
        self.composition = how = image.composition
        super().__init__(image.uri, [("", part) for part in parts], resolution)
        _check_scales(parts if how.steps else ())
        self.image_dtype = self.dtype
        self.dtype = np.dtype(np.float32) if how.indices or how.undated_names else self.dtype
        headers = [
            PartHeader(reader.uri, part.time, reader.band_names)
            for reader, part in zip(parts, image.parts, strict=True)
        ]
        planes = [Plane(0, band, name, 0) for band, name in enumerate(headers[0].names)]
        planes = list_planes(headers) if image.times else planes
        self._times = image.times or (0,)
        self._steps = [
            day if how.has_periods else years_later(day, image.years) for day in how.days
        ]
        band = how.cloud_mask.band if how.cloud_mask else None
        dated = [plane for plane in planes if plane.time is not None]
        self._wanted = [*how.variables, *filter(None, [band])]
        self._dated = self._matched(dated, self._wanted, how.bands)
        self._mask_planes = {  # on the image's grid, they are read with the other bands
            plane
            for plane, _, place in self._dated
            if place == len(how.variables) and not self._warpers[plane.part].aligned
        }
        static = [plane for plane in planes if plane.time is None]
        self._static = self._matched(static, how.static, how.static) if how.static else []
        self._pairs = [index_bands(image.uri, i, how.variables) for i in how.spectral_indices]
        self._clouds = [
            (image.times.index(time) if image.times else 0, file, self._warper(file))
            for (time, _), file in zip(image.clouds, clouds, strict=True)
        ]
        self._layers = [[(file, self._warper(file)) for file in files] for files in layers]
        for (name, count), files in zip(how.layers, layers, strict=True):
            for file in (file for file in files if len(file.band_names) != count):
                raise GeosemiError(
                    f"{file.uri} has {counted(len(file.band_names), 'band')}, but the layer "
                    f"{name} has {count}. Give a file of that layer."
                )
        self._filled = dict.fromkeys((*how.dated_names, *how.undated_names), 0.0)  # in pixels

    def _warper(self, file: RasterReader) -> Warper:
        return Warper(file.uri, file.dataset, self.uri, self.dataset, self.native)

    def _matched(
        self, planes: Sequence[Plane], wanted: Sequence[str], among: Sequence[str]
    ) -> list[tuple[Plane, int, int]]:
        """List the planes to read, each with its place in time and among the `wanted`."""
        names = list(dict.fromkeys(plane.variable for plane in planes))
        among = [*among, *(name for name in wanted if name not in among)]
        found = match_bands(self.uri, names, wanted, among)
        places = {names[position]: place for place, position in enumerate(found)}
        times: dict[float | None, int] = {time: row for row, time in enumerate(self._times)}
        return [
            (plane, times.get(plane.time, 0), places[plane.variable])
            for plane in planes
            if plane.variable in places and (plane.time is None or plane.time in times)
        ]

    @property
    def band_names(self) -> tuple[str, ...]:
        return self.composition.names

    def filled_shares(self) -> dict[str, float]:
        """Of the valid pixels read so far, the share of each band's values that was a gap."""
        return {name: round(n / self._valid_pixels, 5) for name, n in self._filled.items() if n}

    def check_ending(self) -> None:
        for _, file, _ in self._clouds:
            file.check_ending()
        super().check_ending()

    def _gather(
        self, box: Box, planes: Sequence[tuple[Plane, int, int]], times: int, bands: int
    ) -> Values:
        values = np.full((times, bands, box.height, box.width), np.nan, np.float32)
        for (part, is_mask), group in groupby(
            planes, lambda item: (item[0].part, item[0] in self._mask_planes)
        ):
            own, rows, columns = zip(*group, strict=True)
            reader = self._parts[part][1]
            values[rows, columns] = on_grid(
                self._retiled[part].for_reading(box) if part in self._retiled else reader,
                self._warpers[part],
                box,
                [plane.band for plane in own],
                bool(self.composition.steps),
                Resampling.nearest if is_mask else None,  # a mean of two codes is a third
            )
        return values

    def _is_cloud(self, codes: NDArray[Any]) -> NDArray[np.bool_]:
        listed = self.composition.cloud_mask.values if self.composition.cloud_mask else ()
        return np.asarray(np.isin(codes, listed) if listed else np.nan_to_num(codes) != 0)

    def _cloud_in(self, file: RasterReader, warper: Warper, box: Box) -> NDArray[np.bool_]:
        def read(part: Box) -> NDArray[np.uint8]:
            with reading(file.uri):
                return self._is_cloud(file.dataset.read([1], window=part.window)).view(np.uint8)

        # Ground that the mask does not reach is not known to be clear.
        return np.asarray(warper.worst(box, read, 255) > 0)

    def observed(self, box: Box) -> Values:
        """Read (times, variables and indices, H, W), with NaN for gaps and clouds."""
        values = self._gather(box, self._dated, len(self._times), len(self._wanted))
        values, codes = np.split(values, [len(self.composition.variables)], axis=1)
        hidden = np.asarray(self._is_cloud(codes).any(axis=1))
        for row, file, warper in self._clouds:
            hidden[row] |= self._cloud_in(file, warper, box)
        self.masked_pixels += int((hidden.all(axis=0) & ~np.isnan(values[0, 0])).sum())
        if self.composition.steps and values.shape[1] > 1:  # the untagged edge of a swath
            hidden |= ~values.any(axis=1)
        np.copyto(values, np.nan, where=hidden[:, None])
        indices = [normalised_difference(values[:, [a]], values[:, [b]]) for a, b in self._pairs]
        return np.concatenate([values, *indices], axis=1) if indices else values

    def undated(self, box: Box) -> Values:
        """Read the static bands, the layers and the slope, with NaN for their gaps."""
        how, has_slope = self.composition, SLOPE in self.composition.indices
        area = box.grown(has_slope).clip(self.box)
        planes = [self._gather(area, self._static, 1, len(how.static))[0]]
        for (_, count), files in zip(how.layers, self._layers, strict=True):
            planes.append(mosaic := np.full((count, area.height, area.width), np.nan, np.float32))
            for file, warper in files:
                np.copyto(mosaic, on_grid(file, warper, area, range(count)), where=np.isnan(mosaic))
        values = np.concatenate(planes)
        if has_slope:
            values = np.concatenate([values, self._slope(area, values)[None]])
        return values[:, *box.within(area)]

    def _slope(self, area: Box, undated: Values) -> Values:
        if (metres := Grid.of(self.dataset).metres_per_pixel()) is None:
            raise GeosemiError(f"{self.uri} has no CRS, so it has no slope. Georeference it.")
        own = () if self.composition.steps else self.composition.variables
        band = height_band(self.uri, (*self.composition.undated_names[:-1], *own))
        if band >= len(undated):
            undated = np.concatenate([undated, self._gather(area, self._dated, 1, len(own) + 1)[0]])
        return slope_degrees(
            np.pad(undated[band], 1, "reflect", reflect_type="odd"), metres.tolist()
        )

    def _compose(self, box: Box) -> tuple[Values, NDArray[np.bool_]]:
        how, values, undated = self.composition, self.observed(box), self.undated(box)
        gaps, fills = np.isnan(values), dict(how.fills)
        if how.steps:
            needed = min(_MOST_NEEDED, math.ceil(len(how.steps) / 4))
            valid = (len(values) - gaps.sum(axis=0, dtype=np.int16) >= needed).all(axis=0)
            days = [int(time) for time in self._times]
            is_whole = days == self._steps and not gaps.any()
            values = values if is_whole else interpolate(values, days, self._steps)
        else:
            is_fillable = np.isin(how.dated_names, [*fills])
            valid = ~gaps[0, ~is_fillable].any(axis=0) & (2 * gaps[0].sum(axis=0) <= len(gaps[0]))
        shares = [
            *gaps[:, :, valid].sum(axis=(0, 2)) / len(gaps),
            *np.isnan(undated[:, valid]).sum(1),
        ]
        self._valid_pixels += int(valid.sum())
        for name, share in zip(self._filled, shares, strict=False):
            self._filled[name] += float(share)
        values = np.concatenate([values.reshape(-1, *valid.shape), undated])
        for plane, name in zip(values, how.names, strict=True):
            if name in fills:
                np.copyto(plane, fills[name], where=np.isnan(plane))
        np.copyto(values, 0, where=~valid)
        return values, valid

    def read(self, box: Box) -> tuple[NDArray[Any], NDArray[np.bool_]]:
        pixels = np.empty((len(self.indexes), box.height, box.width), self.dtype)
        valid = np.empty(pixels.shape[1:], bool)
        most = _MOST_VALUES // max(len(pixels), len(self._times) * len(self._wanted))
        rows = min(box.height, max(BLOCK, most // box.width))
        for part in box.cut(rows, max(1, most // rows)):
            values, valid[part.within(box)] = self._compose(part)
            pixels[:, *part.within(box)] = to_type(values, self.dtype)
        return pixels, valid


def _check_scales(parts: Sequence[RasterReader]) -> None:
    scaled = next((part for part in parts if part.radiometry), None)
    for part in parts if scaled else ():
        assert scaled
        is_plain = not part.radiometry and part.dtype.kind != "f" and len(part.band_names) > 1
        if is_plain or differ_in_level((part.radiometry, scaled.radiometry)):
            raise GeosemiError(
                f"{scaled.uri} is {scaled.radiometry}, but {part.uri} of the same series is "
                f"{part.radiometry or 'unscaled'}. Give all dates at one level."
            )
