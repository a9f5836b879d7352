"""Reading imagery through GDAL: which bands are data, and which pixels are valid."""

import ctypes
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np
import rasterio
from affine import TransformNotInvertibleError
from numpy.typing import NDArray
from rasterio._err import CPLE_BaseError
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import CRSError, RasterioError
from rasterio.session import DummySession
from shapely.errors import ShapelyError

from datasets_ingest.errors import GeosemiError, counted
from datasets_ingest.limits import MAX_BANDS, MAX_PIXELS
from datasets_ingest.rasters.ground import Grid, is_on_globe
from datasets_ingest.rasters.orientation import exif_orientation, upright
from datasets_ingest.rasters.s3_access import S3Dataset
from datasets_ingest.rasters.validity import valid_pixels
from datasets_ingest.schema.bands import name_for_sensor
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.sensors import RADIOMETRY_TAG
from datasets_ingest.storage import uris
from datasets_ingest.storage.retry import TransientReadError
from datasets_ingest.storage.schemes import SCHEMES, scheme_of

BLOCK = 256  # the side of a block in every GeoTIFF that we write
_METRES_A_DEGREE = 111_200
_CHUNK_BYTES = 32 << 20
_REFUSAL = re.compile(
    r"(?i)code\b.{0,9}\b40[139]\b|denied|forbidden|unauthori[sz]ed|\b(AWS|AZURE|GS)_[A-Z]+_|"
    r"credential|access ?key|signature|\btoken\b"
)
_MAP_SCALE_TOLERANCE = 0.02  # UTM and national grids are within this, and Web Mercator is not


def gdal_env(*, sidecars: bool = True, georeferencing: bool = True) -> Any:
    """Apply GDAL's settings for this thread.

    Without `sidecars`, opening a file lists no folder. Its `georeferencing` is most of the rest.
    """
    options: dict[str, Any] = {
        "GDAL_CACHEMAX": 192 << 20,  # bytes; the default is 5 % of RAM in every process
        "GDAL_HTTP_MAX_RETRY": 5,
        "GDAL_HTTP_RETRY_DELAY": 1,
        "GDAL_HTTP_CONNECTTIMEOUT": 10,
        "GDAL_HTTP_LOW_SPEED_TIME": 60,  # else a connection that has gone silent hangs for ever
        "GDAL_HTTP_LOW_SPEED_LIMIT": 1,
        "GDAL_INGESTED_BYTES_AT_OPEN": 32768,  # the block offsets of a 10,000 px tile, at once
        "GDAL_ERROR_ON_LIBJPEG_WARNING": True,  # else a truncated JPEG ends in grey
        "GDAL_TIFF_INTERNAL_MASK": True,
    }
    if not sidecars:
        options["GDAL_DISABLE_READDIR_ON_OPEN"] = "EMPTY_DIR"
    if not georeferencing:
        options["GDAL_GEOREF_SOURCES"] = "NONE"
    for scheme in SCHEMES.values():
        options |= scheme.gdal_options()
    # No boto3 session: `S3Dataset` brings the credentials, and local files need none.
    return rasterio.Env(session=DummySession(), **options)


def gdal_path(uri: str) -> str:
    file, member = uris.split_archive(uri)
    path = scheme.gdal_prefix + file.partition("://")[2] if (scheme := scheme_of(file)) else file
    return path if member is None else f"/vsi{file[-3:].lower()}/{{{path}}}/{member}"


def uri_of(path: str) -> str:
    for name, scheme in SCHEMES.items():
        path = path.replace(scheme.gdal_prefix, f"{name}://", 1)
    return path


def forget_remote_files() -> None:
    """Clear GDAL's cache, where it would remember a failure. rasterio 1.4 has no call for this."""
    ctypes.CDLL(rasterio._base.__file__).VSICurlClearCache()


def is_refusal(cause: str) -> bool:
    """Tell whether GDAL's message is about access. File names in it are left out of account."""
    return bool(_REFUSAL.search(re.sub(r"\S*(/|\w\.\w)\S*", "", cause)))


def open_raster(uri: str, **opening: Any) -> Any:
    path = gdal_path(uri)
    opened = partial(S3Dataset, uri) if uri.startswith("s3://") else rasterio.open
    return opened(path, **opening)


@contextmanager
def reading(uri: str) -> Iterator[None]:
    try:
        yield
    except (RasterioError, CPLE_BaseError, CRSError, UnicodeError) as error:
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        if remote := uris.is_remote(uri):
            forget_remote_files()
            # This waits out an outage, and reports a refusal, which GDAL takes for damage.
            uris.read_bytes(uris.split_archive(uri)[0], 1)
        kind = TransientReadError if remote else GeosemiError
        if is_refusal(str(cause)):
            # GDAL's text is left out: a server may repeat the keys in it.
            advice = scheme.credentials if (scheme := scheme_of(uri)) else "its permissions"
            raise kind(
                f"{uri}: GDAL is denied access to it, or to a file that it names. Check {advice}."
            ) from error
        raise kind(
            f"{uri} cannot be read: it is truncated, damaged or not a raster "
            f"({str(cause).strip().rstrip('.')}). Copy it again, or remove it."
        ) from error


@contextmanager
def placing(*files: str) -> Iterator[None]:
    """Turn a failure to work out where these files lie into a message that names them."""
    try:
        yield
    except (CPLE_BaseError, CRSError, ShapelyError, TransformNotInvertibleError) as error:
        raise GeosemiError(
            f"{' and '.join(files)} cannot be placed on the ground "
            f"({str(error).strip().rstrip('.')}). Check the CRS and the coordinates."
        ) from error


def open_dataset(uri: str, reduction: int = 1) -> Any:
    """Open a raster, or its coarsest overview within `reduction`. Use it inside `gdal_env`."""
    with reading(uri):
        dataset = open_raster(uri)
        factors = dataset.overviews(1) if reduction > 1 and dataset.count else []
        if levels := sum(factor <= reduction for factor in factors):
            dataset = open_raster(uri, overview_level=levels - 1)
    if dataset.count == 0 or any(dtype.startswith("complex") for dtype in dataset.dtypes):
        raise GeosemiError(
            f"{uri} has no band of real numbers. Convert it to an integer or float GeoTIFF."
        )
    check_size(uri, extent(dataset), dataset.count)
    if not np.isfinite(dataset.transform).all() or dataset.transform.is_degenerate:
        raise GeosemiError(f"{uri} has a pixel size of zero or NaN. Georeference it again.")
    return dataset


def check_size(uri: str, box: Box, bands: int, fix: str = "Cut it up.") -> None:
    if box.pixels > MAX_PIXELS or bands > MAX_BANDS:
        raise GeosemiError(
            f"{uri} comes to {box.width:,} x {box.height:,} px and {counted(bands, 'band')}, but "
            f"the limits are {MAX_PIXELS:,} px and {MAX_BANDS:,} bands. {fix}"
        )


def extent(dataset: Any) -> Box:
    return Box(0, 0, dataset.height, dataset.width)


def check_ending(uri: str, dataset: Any) -> None:
    """Read the last pixel: the quick way to notice a file that was cut short."""
    with reading(uri):
        corner = Box.square(dataset.height - 1, dataset.width - 1, 1)
        for index in dataset.indexes:  # their types may differ
            dataset.read(index, window=corner.window)


class RasterReader:
    """An open image. Create and read it inside `gdal_env`."""

    masked_pixels = 0  # of those read so far, for clouds

    def __init__(self, uri: str, reduction: int = 1) -> None:
        self.uri = uri
        dataset = open_dataset(uri, reduction)
        with reading(uri):
            self.orientation = exif_orientation(dataset)
            if self.orientation:
                dataset = upright(dataset, self.orientation)
            self.dataset = self.native = dataset  # they differ once it is resampled
            self.box = extent(dataset)
            self.alpha = self._find_alpha()
        self.indexes = [index for index in dataset.indexes if index != self.alpha]
        self._dtypes = {dataset.dtypes[index - 1] for index in self.indexes}
        self.dtype = np.result_type(*self._dtypes)
        self._nodata = [dataset.nodatavals[index - 1] for index in self.indexes]
        self.has_mask_band = dataset.mask_flag_enums[0] == [MaskFlags.per_dataset]

    def _find_alpha(self) -> int | None:
        last = self.dataset.count
        if last == 1 or self.dataset.colorinterp[-1] != ColorInterp.alpha:
            return None
        # GDAL tags the fourth 8-bit band as alpha unless told otherwise, so it is often infrared.
        # Real transparency is mostly one opaque value.
        rows = [self.box.height * eighth // 8 for eighth in range(1, 8)]
        sample = np.concatenate(
            [self.dataset.read(last, window=((r, r + 1), (0, self.box.width))) for r in rows]
        )
        seen = sample[sample > 0]
        opaque = np.isin(seen, (1, 255, 65535)) | (seen == seen.max(initial=0))
        return int(last) if 2 * opaque.sum() >= seen.size else None

    @property
    def band_names(self) -> tuple[str, ...]:
        names = []
        for index in self.indexes:
            colour = self.dataset.colorinterp[index - 1].name
            fallback = colour if colour in ("red", "green", "blue") else f"band {index}"
            names.append(self.dataset.descriptions[index - 1] or fallback)
        return name_for_sensor(uris.name(self.uri), names)

    @property
    def needs_mask_band(self) -> bool:
        """Whether a copy of the pixels with one nodata tag would lose track of the valid ones."""
        return bool(self.alpha or self.has_mask_band or len({*map(str, self._nodata)}) > 1)

    @cached_property
    def radiometry(self) -> str:
        """What the values are, or the empty string if they are whatever was stored."""
        return str(self.dataset.tags().get(RADIOMETRY_TAG, ""))

    @cached_property
    def resolution(self) -> float | None:
        """Metres per pixel on the ground, where the CRS says so."""
        grid = Grid.of(self.dataset)
        if not grid.is_georeferenced or not is_on_globe(grid.crs):
            return None
        nominal = math.sqrt(abs(grid.transform.determinant))
        if grid.crs.is_projected:
            nominal *= grid.crs.linear_units_factor[1]
        elif abs(latitude := grid.centre[1]) < 90:
            nominal *= _METRES_A_DEGREE * math.sqrt(math.cos(math.radians(latitude)))
        else:
            return None
        sides = grid.metres_per_pixel()
        measured = nominal if sides is None else math.sqrt(sides.prod())
        return nominal if abs(measured / nominal - 1) < _MAP_SCALE_TOLERANCE else measured

    def check_ending(self) -> None:
        check_ending(self.uri, self.dataset)

    def chunks(self, part: Box | None = None) -> Iterator[Box]:
        """Yield boxes of bounded memory that cover it, in the order that suits striped files."""
        column_bytes = BLOCK * (len(self.indexes) * self.dtype.itemsize + 4)
        return (part or self.box).cut(BLOCK, max(1, _CHUNK_BYTES // column_bytes // BLOCK) * BLOCK)

    def read(self, box: Box) -> tuple[NDArray[Any], NDArray[np.bool_]]:
        """Read the pixels (C, H, W) as stored, and which of them are valid (H, W)."""
        with reading(self.uri):
            if len(self._dtypes) == 1:
                pixels = self.dataset.read(self.indexes, window=box.window)
            else:
                pixels = np.stack([self.dataset.read(i, window=box.window) for i in self.indexes])
            return pixels, valid_pixels(pixels, self._nodata) & self._shown(box)

    def _shown(self, box: Box) -> Any:
        if self.alpha:
            return self.dataset.read(self.alpha, window=box.window) > 0
        return self.dataset.read_masks(1, window=box.window) > 0 if self.has_mask_band else np.True_

    def read_gaps(
        self, box: Box, bands: Sequence[int], one_by_one: bool = False
    ) -> NDArray[np.float32]:
        """Read some bands, with NaN for nodata: each band's own, where the reader can tell.

        With `one_by_one`, even a nodata value that ground can have counts in a single band.
        """
        pixels, valid = self.read(box)
        return np.where(valid, pixels[list(bands)], np.nan).astype(np.float32, copy=False)
