"""Writes one scene's files to the store, a bounded chunk at a time."""

import math
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
from affine import Affine
from numpy.typing import NDArray
from rasterio.enums import ColorInterp

from datasets_ingest.ingest.label_writer import LabelWriter, open_labels
from datasets_ingest.layouts import Scene
from datasets_ingest.rasters.band_statistics import Moments
from datasets_ingest.rasters.borders import WithoutBorder, blank_values
from datasets_ingest.rasters.composed import ComposedReader
from datasets_ingest.rasters.gdal import RasterReader, extent
from datasets_ingest.rasters.geotiff import COMPRESSION, colour_profile, create_geotiff
from datasets_ingest.rasters.imagery import SelectedBands, open_image
from datasets_ingest.rasters.pixels import PaletteReader
from datasets_ingest.rasters.reflectance import ScaledReader
from datasets_ingest.rasters.sources import composition_of
from datasets_ingest.rasters.validity import has_fill
from datasets_ingest.rasters.warp import blank
from datasets_ingest.schema.geometry import Box, CoverageBuilder
from datasets_ingest.schema.legend import NO_VALUE
from datasets_ingest.schema.manifest import Colours, Tile, digest
from datasets_ingest.schema.sensors import RADIOMETRY_TAG, USUAL_READING, Product, Reading
from datasets_ingest.storage import uris
from datasets_ingest.stores.scenes import WindowReader

_MOST_UNTAGGED = 0.02  # of a tile, that may be black or white without a warning


class TileJob(NamedTuple):
    store: str
    name: str
    scene: Scene
    resolution: float | None = None  # to resample it to
    palette: dict[str, int] | None = None
    colours: Colours | None = None  # those that its mask was found to have
    source_bands: tuple[str, ...] = ()
    bands: tuple[int, ...] | None = None  # the positions of those to keep, unless all as they are
    reading: Reading = USUAL_READING
    radiometry: str = ""  # that the image was found to have
    is_raw: bool = False  # by the user's wish

    @property
    def treatment(self) -> str:
        image = self.scene.image
        may_mask = isinstance(image, Product) or bool(composition_of(image).bands)
        keeps_clouds = self.reading.keep_clouds and may_mask
        later = filter(None, [self.bands, self.radiometry, keeps_clouds])
        changes = (self.resolution, self.palette, *later)
        return digest(*changes) if any(changes) else ""

    def path(self, folder: str, extension: str, *more: object) -> str:
        """Name one of the tile's files.

        A changed source gets new files, so the store stays whole until the new manifest.
        """
        key = digest(
            self.scene.image,
            self.scene.mask,
            *filter(None, (self.scene.window, self.scene.features, self.is_raw, *more)),
        )
        # File systems count a name's bytes.
        short = self.name[-120:].encode()[-200:].decode(errors="ignore")
        return f"{folder}/{short}.{key[:8]}.{extension}"

    @property
    def uri(self) -> str:
        return self.scene.image.uri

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
    crs: str | None
    radiometry: str

    @classmethod
    def of(cls, tile: Tile) -> "Header":
        resolution = tile.resampled_from or tile.resolution
        colours = tile.labels and tile.labels.colours
        return cls(
            tile.source_bands,
            tile.bands.dtype,
            resolution,
            colours or None,
            tile.box.pixels,
            tile.crs,
            tile.bands.radiometry,
        )


def inspect_scene(scene: Scene, reading: Reading) -> Header:
    """Raise for the faults that show without a full read of the image."""
    with open_image(scene.image, reading=reading) as image, open_labels(scene, image, None) as mask:
        image.check_ending()
        if mask:
            mask.check()
        colours, pixels = mask.colours if mask else None, (scene.window or image.box).pixels
        crs = image.dataset.crs.to_string() if image.dataset.crs else None
        return Header(
            image.band_names,
            image.dtype.name,
            image.resolution,
            colours,
            pixels,
            crs,
            image.radiometry,
        )


def write_tile(job: TileJob) -> Tile:
    with ExitStack() as files:
        image = files.enter_context(
            open_image(job.scene.image, job.resolution, bands=job.bands, reading=job.reading)
        )
        part = job.scene.window or image.box
        grid = files.enter_context(_cropped(image, part)) if job.scene.window else image.dataset
        in_place = not job.scene.window and _usable_in_place(image, job.store)
        file = None if in_place else job.path("images", "tif", job.treatment)
        copy = _create_copy(files, uris.join(job.store, file), image, grid) if file else None
        mask = files.enter_context(open_labels(job.scene, image, job.palette))
        mask_file = job.path("masks", "tif", job.treatment)
        labels = LabelWriter(files, job.store, mask_file, grid, mask, job.colours) if mask else None
        moments = Moments(len(image.band_names))
        coverage = CoverageBuilder(extent(grid))
        checksum, untagged, stored = 0, Counter[str](), WindowReader({})
        for box in image.chunks(part):
            (pixels, valid), place = image.read(box), box.relative_to(part)
            moments.add_pixels(pixels, valid)
            coverage.add(place, valid)
            untagged += _count_untagged(image, pixels, valid)
            checksum = zlib.crc32(np.ascontiguousarray(pixels).data, checksum)
            if copy:
                copy.write(pixels, window=place.window)
                if image.needs_mask_band:
                    copy.write_mask(valid, window=place.window)
            if labels and mask:
                if job.scene.features:
                    valid = valid & stored.in_features(*job.scene.features, box)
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
            bands=moments.describe(image.band_names, image.dtype.name, image.radiometry),
            valid_pixels=moments.count,
            coverage=coverage.build(),
            checksum=checksum,
            labels=labels.describe() if labels else None,
            resampled_from=job.resolution and _original_resolution(image),
            treatment=job.treatment,
            source_bands=job.source_bands,
            warnings=(*_warnings(image, untagged, part), *(mask.warnings if mask else ())),
            masked_pixels=image.masked_pixels if _masks_clouds(job) else None,
            filled=image.filled_shares() if isinstance(image, ComposedReader) else {},
        )
    tile.write(uris.join(job.store, job.record))
    return tile


def _masks_clouds(job: TileJob) -> bool:
    source = job.scene.image
    if (how := composition_of(source)).cloud_mask:
        return not how.steps
    return isinstance(source, Product) and bool(source.quality) and not job.reading.keep_clouds


def _count_untagged(
    image: RasterReader, pixels: NDArray[Any], valid: NDArray[np.bool_]
) -> Counter[str]:
    """Count the pixels that look like nodata, though no tag says so."""
    counts = Counter[str]()
    if image.dataset.nodata is None and (
        isinstance(image, WithoutBorder) or not image.needs_mask_band
    ):
        counts["fill"] = int(np.sum(has_fill(pixels)))
        for value in blank_values(pixels):
            if (same := valid & (pixels[0] == value)).any():
                counts[str(value)] = int((pixels[:, same] == value).all(axis=0).sum())
    return counts


def _warnings(image: RasterReader, untagged: Counter[str], part: Box) -> Iterator[str]:
    if image.orientation:
        yield (
            f"{image.uri} is turned upright, as its EXIF orientation tag says. A mask that fits "
            "that view is taken to have been drawn on it."
        )
    for value, count in untagged.items():
        if value == "fill":
            yield f"{image.uri} has {count:,} px of a fill value like -9999, read as nodata."
        elif count > _MOST_UNTAGGED * part.pixels:
            yield (
                f"{count / part.pixels:.0%} of {image.uri} is {value} in every band, away from its "
                f"edge, and counts as ground. If it is nodata: gdal_edit -a_nodata {value}."
            )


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


def _nodata_differs(image: RasterReader) -> bool:
    """Tell whether the first band's nodata tag would be wrong for the bands that are copied."""
    return (
        isinstance(image, SelectedBands | ScaledReader)
        or len(set(map(str, image.dataset.nodatavals))) > 1
    )


def _usable_in_place(image: RasterReader, store: str) -> bool:
    dataset = image.dataset
    return bool(
        dataset.driver == "GTiff"
        and max(dataset.block_shapes[0]) <= 512
        and dataset.profile.get("tiled")
        and len(dataset.files) == 1  # readers of the store do not look for sidecar files
        and not (_is_expanded(image) or isinstance(image, SelectedBands | ScaledReader))
        and not (isinstance(image, WithoutBorder) and image.needs_mask_band)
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
        nodata=None if _is_expanded(image) or _nodata_differs(image) else image.dataset.nodata,
        predictor=3 if image.dtype.kind == "f" else 2,
        **colour_profile(image.band_names),
        **COMPRESSION,
    )
    copy = files.enter_context(creating)
    copy.descriptions = image.band_names
    if image.radiometry:
        copy.update_tags(**{RADIOMETRY_TAG: image.radiometry})
    return copy
