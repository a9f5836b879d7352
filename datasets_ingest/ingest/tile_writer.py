"""Writes one scene's files to the store, a bounded chunk at a time."""

import math
import zlib
from collections import Counter, defaultdict
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from affine import Affine
from numpy.typing import NDArray
from rasterio.enums import ColorInterp

from datasets_ingest.errors import GeosemiError
from datasets_ingest.labels.masks import Mask, open_mask
from datasets_ingest.labels.palettes import OFF_PALETTE, find_colours
from datasets_ingest.labels.vectors import VectorLabels
from datasets_ingest.layouts import Scene
from datasets_ingest.rasters.band_statistics import Moments
from datasets_ingest.rasters.gdal import RasterReader, colour_profile, create_geotiff, extent
from datasets_ingest.rasters.imagery import open_image
from datasets_ingest.rasters.pixels import PaletteReader
from datasets_ingest.rasters.warp import blank
from datasets_ingest.schema.geometry import Box, CoverageBuilder
from datasets_ingest.schema.legend import NO_VALUE
from datasets_ingest.schema.manifest import Colours, Labels, Tile, digest
from datasets_ingest.storage import uris

if TYPE_CHECKING:
    from datasets_ingest.labels.rasterize import VectorMask

_COMPRESSION = {"compress": "zstd", "zstd_level": 1}  # the quickest lossless choice to decode
_MAX_DISTINCT_VALUES = 1024
_MOST_OFF_PALETTE = 0.05


class TileJob(NamedTuple):
    store: str
    name: str
    scene: Scene
    resolution: float | None = None  # to resample it to
    palette: dict[str, int] | None = None
    colours: Colours | None = None  # those that its mask was found to have

    @property
    def treatment(self) -> str:
        return digest(self.resolution, self.palette) if self.resolution or self.palette else ""

    def path(self, folder: str, extension: str, *more: object) -> str:
        """Name one of the tile's files.

        A changed source gets new files, so the store stays whole until the new manifest.
        """
        key = digest(self.scene.image, self.scene.mask, *filter(None, (self.scene.window, *more)))
        # File systems count a name's bytes.
        short = self.name[-120:].encode()[-200:].decode(errors="ignore")
        return f"{folder}/{short}.{key[:8]}.{extension}"

    @property
    def record(self) -> str:
        return self.path("tiles", "json")


class Header(NamedTuple):
    """What the plan of an ingest needs to know of a scene."""

    bands: tuple[str, ...]
    dtype: str
    resolution: float | None
    colours: Colours | None
    pixels: int

    @classmethod
    def of(cls, tile: Tile) -> "Header":
        resolution = tile.resampled_from or tile.resolution
        colours = tile.labels and tile.labels.colours
        return cls(tile.bands.names, tile.bands.dtype, resolution, colours or None, tile.box.pixels)


def inspect_scene(scene: Scene) -> Header:
    """Raise for the faults that show without a full read of the image."""
    with open_image(scene.image) as image, _open_labels(scene, image, None) as mask:
        image.check_ending()
        if mask:
            mask.check()
        colours = find_colours(mask.uri, mask.dataset) if isinstance(mask, Mask) else None
        pixels = (scene.window or image.box).pixels
        return Header(image.band_names, image.dtype.name, image.resolution, colours, pixels)


def _open_labels(
    scene: Scene, image: RasterReader, palette: dict[str, int] | None
) -> AbstractContextManager["Mask | VectorMask | None"]:
    if isinstance(scene.mask, VectorLabels):
        from datasets_ingest.labels.rasterize import VectorMask

        return nullcontext(VectorMask(scene.mask, image))
    return open_mask(scene.mask.uri, image, palette) if scene.mask else nullcontext()


def write_tile(job: TileJob) -> Tile:
    with ExitStack() as files:
        image = files.enter_context(open_image(job.scene.image, job.resolution))
        part = job.scene.window or image.box
        grid = files.enter_context(_cropped(image, part)) if job.scene.window else image.dataset
        in_place = not job.scene.window and _usable_in_place(image, job.store)
        file = None if in_place else job.path("images", "tif", job.treatment)
        copy = _create_copy(files, uris.join(job.store, file), image, grid) if file else None
        mask = files.enter_context(_open_labels(job.scene, image, job.palette))
        labels = _LabelWriter(files, job, grid, mask) if mask else None
        moments = Moments(len(image.band_names))
        coverage = CoverageBuilder(extent(grid))
        checksum = 0
        for box in image.chunks(part):
            (pixels, valid), place = image.read(box), box.relative_to(part)
            moments.add_pixels(pixels, valid)
            coverage.add(place, valid)
            checksum = zlib.crc32(np.ascontiguousarray(pixels).data, checksum)
            if copy:
                copy.write(pixels, window=place.window)
                if _needs_mask_band(image):
                    copy.write_mask(valid, window=place.window)
            if labels and mask:
                labels.add(place, np.where(valid, mask.read(box), NO_VALUE))
        tile = Tile(
            name=job.name,
            file=file,
            source=image.uri,
            source_stamp=job.scene.image.stamp,
            height=part.height,
            width=part.width,
            crs=grid.crs.to_string() if grid.crs else None,
            transform=grid.transform[:6],
            resolution=image.resolution,
            bands=moments.describe(image.band_names, image.dtype.name),
            valid_pixels=moments.count,
            coverage=coverage.build(),
            checksum=checksum,
            labels=labels.describe() if labels else None,
            resampled_from=job.resolution and _original_resolution(image),
            treatment=job.treatment,
        )
    tile.write(uris.join(job.store, job.record))
    return tile


def _original_resolution(image: RasterReader) -> float:
    assert image.resolution
    return float(image.resolution * math.sqrt(image.box.pixels / extent(image.native).pixels))


def _cropped(image: RasterReader, part: Box) -> Any:
    transform = image.dataset.transform
    if not transform.is_identity:
        transform @= Affine.translation(part.left, part.top)
    return blank(image.dataset.crs, transform, part.height, part.width)


def _is_expanded(image: RasterReader) -> bool:
    return isinstance(image, PaletteReader) and image.has_palette


def _needs_mask_band(image: RasterReader) -> bool:
    return bool(image.alpha or image.has_mask_band or _is_expanded(image))


def _usable_in_place(image: RasterReader, store: str) -> bool:
    dataset = image.dataset
    return bool(
        dataset.driver == "GTiff"
        and max(dataset.block_shapes[0]) <= 512
        and dataset.profile.get("tiled")
        and len(dataset.files) == 1  # readers of the store do not look for sidecar files
        and not _is_expanded(image)
        and ColorInterp.alpha not in dataset.colorinterp
        and uris.split_archive(image.uri)[1] is None
        and uris.is_remote(image.uri) == uris.is_remote(store)
    )


def _create_copy(files: ExitStack, uri: str, image: RasterReader, grid: Any) -> Any:
    creating = create_geotiff(
        files.enter_context(uris.staged(uri)),
        grid,
        count=len(image.band_names),
        dtype=image.dtype,
        nodata=None if _is_expanded(image) else image.dataset.nodata,
        predictor=3 if image.dtype.kind == "f" else 2,
        **colour_profile(image.band_names),
        **_COMPRESSION,
    )
    copy = files.enter_context(creating)
    copy.descriptions = image.band_names
    return copy


class _LabelWriter:
    """Stores the user's own values, so that a new class list needs no new files."""

    def __init__(
        self, files: ExitStack, job: TileJob, grid: Any, mask: "Mask | VectorMask"
    ) -> None:
        self._mask, self._colours, self._off_palette = mask, job.colours, 0
        self._file = job.path("masks", "tif", job.treatment)
        self._counts: Counter[int] = Counter()
        self._coverage: dict[int, CoverageBuilder] = defaultdict(
            lambda: CoverageBuilder(extent(grid))
        )
        self._checksum = 0
        self._dtype = "int16" if mask.is_narrow else "int32"
        path = files.enter_context(uris.staged(uris.join(job.store, self._file)))
        self._copy = files.enter_context(
            create_geotiff(path, grid, count=1, dtype=self._dtype, nodata=NO_VALUE, **_COMPRESSION)
        )

    def add(self, box: Box, values: NDArray[np.int32]) -> None:
        self._off_palette += int((strays := values == OFF_PALETTE).sum())
        values[strays] = NO_VALUE
        counts = count_values(values)
        self._counts.update(counts)
        if len(self._counts) > _MAX_DISTINCT_VALUES:
            raise GeosemiError(
                f"{self._mask.uri} holds over {_MAX_DISTINCT_VALUES} different values, so it is "
                "not a mask of classes. Are images and masks swapped?"
            )
        for value in counts:
            self._coverage[value].add(box, values == value)
        self._checksum = zlib.crc32(values.data, self._checksum)
        self._copy.write(values.astype(self._dtype), 1, window=box.window)

    def describe(self) -> Labels:
        if (
            share := self._off_palette / max(1, self._off_palette + self._counts.total())
        ) > _MOST_OFF_PALETTE:
            raise GeosemiError(
                f"In {self._mask.uri}, {share:.0%} of the pixels have the colour of no class. Save "
                "masks without JPEG compression or smoothing, or add the colours to --classes."
            )
        return Labels(
            file=self._file,
            source=self._mask.uri,
            nodata=self._mask.nodata,
            counts=dict(sorted(self._counts.items())),
            coverage={value: cells.build() for value, cells in sorted(self._coverage.items())},
            checksum=self._checksum,
            colours=self._colours,
            off_palette=self._off_palette,
        )


def count_values(mask_values: NDArray[Any]) -> dict[int, int]:
    counts = np.bincount(mask_values.ravel() + 1)[1:]
    return {int(value): int(counts[value]) for value in np.flatnonzero(counts)}
