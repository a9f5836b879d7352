"""One scene -> its files in the store, a bounded chunk at a time."""

import zlib
from collections import Counter, defaultdict
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from rasterio.enums import ColorInterp

from datasets_ingest import uris
from datasets_ingest.classes import NO_VALUE
from datasets_ingest.errors import GeosemiError
from datasets_ingest.geometry import Box, CoverageBuilder
from datasets_ingest.layouts import Scene
from datasets_ingest.manifest import Labels, Tile, digest
from datasets_ingest.masks import Mask, open_mask
from datasets_ingest.rasters import Image, check_ending, create_geotiff, open_image
from datasets_ingest.statistics import Moments

_COMPRESSION = {"compress": "zstd", "zstd_level": 1}  # the quickest lossless choice to decode
_MAX_DISTINCT_VALUES = 1024


class TileJob(NamedTuple):
    store: str
    name: str
    scene: Scene

    def path(self, folder: str, extension: str) -> str:
        """A changed source gets new files, so the store stays whole until the new manifest."""
        key = digest(self.scene.image, self.scene.mask)
        return f"{folder}/{self.name[-120:]}.{key[:8]}.{extension}"

    @property
    def record(self) -> str:
        return self.path("tiles", "json")


def inspect_scene(scene: Scene) -> tuple[tuple[str, ...], str]:
    """Raise for the faults that show without a full read. Returns the band names and type."""
    with open_image(scene.image.uri) as image:
        check_ending(image.uri, image.dataset)
        if scene.mask:
            with open_mask(scene.mask.uri, image) as mask:
                check_ending(mask.uri, mask.dataset)
        return image.band_names, image.dtype.name


def write_tile(job: TileJob) -> Tile:
    with ExitStack() as files:
        image = files.enter_context(open_image(job.scene.image.uri))
        file = None if _usable_in_place(image, job.store) else job.path("images", "tif")
        copy = _create_copy(files, uris.join(job.store, file), image) if file else None
        labels = None
        if job.scene.mask:
            mask = files.enter_context(open_mask(job.scene.mask.uri, image))
            labels = _LabelWriter(files, job, image, mask)
        moments, coverage, checksum = Moments(len(image.indexes)), CoverageBuilder(image.box), 0
        for box in image.chunks():
            pixels, valid = image.read(box)
            moments.add_pixels(pixels, valid)
            coverage.add(box, valid)
            checksum = zlib.crc32(pixels.data, checksum)
            if copy:
                copy.write(pixels, window=box.window)
                if image.alpha or image.has_mask_band:
                    copy.write_mask(valid, window=box.window)
            if labels:
                labels.add(box, valid)
        tile = Tile(
            name=job.name,
            file=file,
            source=image.uri,
            source_stamp=job.scene.image.stamp,
            height=image.box.height,
            width=image.box.width,
            crs=image.dataset.crs.to_string() if image.dataset.crs else None,
            transform=image.dataset.transform[:6],
            resolution=image.resolution,
            bands=moments.describe(image.band_names, image.dtype.name),
            valid_pixels=moments.count,
            coverage=coverage.build(),
            checksum=checksum,
            labels=labels.describe() if labels else None,
        )
    tile.write(uris.join(job.store, job.record))
    return tile


def _usable_in_place(image: Image, store: str) -> bool:
    dataset = image.dataset
    return bool(
        dataset.driver == "GTiff"
        and max(dataset.block_shapes[0]) <= 512
        and dataset.profile.get("tiled")
        and len(dataset.files) == 1  # readers of the store do not look for sidecar files
        and ColorInterp.alpha not in dataset.colorinterp
        and uris.split_archive(image.uri)[1] is None
        and uris.is_remote(image.uri) == uris.is_remote(store)
    )


def _create_copy(files: ExitStack, uri: str, image: Image) -> Any:
    is_rgb = image.band_names[:3] == ("red", "green", "blue")
    copy = create_geotiff(
        files.enter_context(uris.staged(uri)),
        image.dataset,
        count=len(image.indexes),
        dtype=image.dtype,
        nodata=image.dataset.nodata,
        predictor=3 if image.dtype.kind == "f" else 2,
        photometric="RGB" if is_rgb else "MINISBLACK",
        alpha="UNSPECIFIED",
        **_COMPRESSION,
    )
    copy.descriptions = image.band_names
    return files.enter_context(copy)


class _LabelWriter:
    """Stores the user's own values, so that a new class list needs no new files."""

    def __init__(self, files: ExitStack, job: TileJob, image: Image, mask: Mask) -> None:
        self._mask = mask
        self._file = job.path("masks", "tif")
        self._counts: Counter[int] = Counter()
        self._coverage: dict[int, CoverageBuilder] = defaultdict(lambda: CoverageBuilder(image.box))
        self._checksum = 0
        self._dtype = "int16" if mask.dataset.dtypes[0] == "uint8" else "int32"
        path = files.enter_context(uris.staged(uris.join(job.store, self._file)))
        self._copy = files.enter_context(
            create_geotiff(
                path, image.dataset, count=1, dtype=self._dtype, nodata=NO_VALUE, **_COMPRESSION
            )
        )

    def add(self, box: Box, valid: NDArray[np.bool_]) -> None:
        values = self._mask.read(box)
        values[~valid] = NO_VALUE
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
        return Labels(
            file=self._file,
            source=self._mask.uri,
            nodata=self._mask.nodata,
            counts=dict(sorted(self._counts.items())),
            coverage={value: cells.build() for value, cells in sorted(self._coverage.items())},
            checksum=self._checksum,
        )


def count_values(mask_values: NDArray[Any]) -> dict[int, int]:
    counts = np.bincount(mask_values.ravel() + 1)[1:]
    return {int(value): int(counts[value]) for value in np.flatnonzero(counts)}
