"""Reading imagery through GDAL: which bands are data, and which pixels are valid."""

import ctypes
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

import numpy as np
import rasterio
from numpy.typing import NDArray
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import RasterioError
from rasterio.session import DummySession

from datasets_ingest.errors import GeosemiError, counted
from datasets_ingest.limits import MAX_BANDS, MAX_PIXELS
from datasets_ingest.schema.geometry import Box
from datasets_ingest.storage import uris
from datasets_ingest.storage.retry import TransientReadError

BLOCK = 256  # the side of a block in every GeoTIFF that we write
_METRES_A_DEGREE = 111_200
_CHUNK_BYTES = 32 << 20
_FILL_MAGNITUDE = 1e30  # fill values such as -3.4e38 often differ from the nodata tag by rounding


def gdal_env(*, sidecars: bool = True) -> Any:
    """Apply GDAL's settings for this thread. Without `sidecars`, opening a file lists no folder."""
    options: dict[str, Any] = {
        "GDAL_CACHEMAX": 192 << 20,  # bytes; the default is 5 % of RAM in every process
        "GDAL_HTTP_MAX_RETRY": 5,
        "GDAL_HTTP_RETRY_DELAY": 1,
        "GDAL_HTTP_CONNECTTIMEOUT": 10,
        "GDAL_HTTP_LOW_SPEED_TIME": 60,  # else a connection that has gone silent hangs for ever
        "GDAL_HTTP_LOW_SPEED_LIMIT": 1,
        "GDAL_ERROR_ON_LIBJPEG_WARNING": True,  # else a truncated JPEG ends in grey
        "GDAL_TIFF_INTERNAL_MASK": True,
    }
    if not sidecars:
        options["GDAL_DISABLE_READDIR_ON_OPEN"] = "EMPTY_DIR"
    if endpoint := uris.s3_endpoint():
        # GDAL 3.10 ignores AWS_ENDPOINT_URL and would go to Amazon.
        url = urlsplit(endpoint)
        options["AWS_S3_ENDPOINT"] = url.netloc + url.path.rstrip("/")
        options["AWS_HTTPS"] = "YES" if url.scheme == "https" else "NO"
        options["AWS_VIRTUAL_HOSTING"] = "FALSE"
    # With no boto3 session GDAL finds the credentials itself, and renews them in a long run.
    return rasterio.Env(session=DummySession(), **options)


def _gdal_path(uri: str) -> str:
    file, member = uris.split_archive(uri)
    path = file.replace("s3://", "/vsis3/", 1) if uris.is_remote(file) else file
    return path if member is None else f"/vsizip/{{{path}}}/{member}"


@contextmanager
def reading(uri: str) -> Iterator[None]:
    try:
        yield
    except RasterioError as error:
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        if remote := uris.is_remote(uri):
            uris.find_file(uris.split_archive(uri)[0])  # waits out, or reports, an outage
            # GDAL would remember the failure, and rasterio 1.4 has no call for this.
            ctypes.CDLL(rasterio._base.__file__).VSICurlClearCache()
        raise (TransientReadError if remote else GeosemiError)(
            f"{uri} cannot be read: it is truncated, damaged or not a raster "
            f"({str(cause).strip().rstrip('.')}). Copy it again, or remove it."
        ) from error


def open_dataset(uri: str) -> Any:
    """Open a raster. Call this, and use the result, inside `gdal_env`."""
    with reading(uri):
        dataset = rasterio.open(_gdal_path(uri))
    if dataset.count == 0 or any(dtype.startswith("complex") for dtype in dataset.dtypes):
        raise GeosemiError(
            f"{uri} has no band of real numbers. Convert it to an integer or float GeoTIFF."
        )
    check_size(uri, extent(dataset), dataset.count)
    return dataset


def check_size(uri: str, box: Box, bands: int) -> None:
    if box.pixels > MAX_PIXELS or bands > MAX_BANDS:
        raise GeosemiError(
            f"{uri} comes to {box.width:,} x {box.height:,} px and {counted(bands, 'band')}, but "
            f"the limits are {MAX_PIXELS:,} px and {MAX_BANDS:,} bands. Cut it up."
        )


def extent(dataset: Any) -> Box:
    return Box(0, 0, dataset.height, dataset.width)


def check_ending(uri: str, dataset: Any) -> None:
    """Read the last pixel: the quick way to notice a file that was cut short."""
    with reading(uri):
        dataset.read(window=Box.square(dataset.height - 1, dataset.width - 1, 1).window)


def finite_pixels(pixels: NDArray[Any]) -> Any:
    """Return a mask (H, W) that is false where a band of (C, H, W) is NaN, infinite or a fill
    value.
    """
    return pixels.dtype.kind != "f" or (np.abs(pixels) < _FILL_MAGNITUDE).all(axis=0)


def reordered(band_names: Sequence[str], expected: Sequence[str]) -> bool:
    """Tell whether these are the same bands in another order, such as BGR for RGB."""
    ours, theirs = ([name.lower() for name in names] for names in (band_names, expected))
    return ours != theirs and sorted(ours) == sorted(theirs)


class RasterReader:
    """An open image. Create and read it inside `gdal_env`."""

    def __init__(self, uri: str) -> None:
        self.uri = uri
        self.dataset = self.native = open_dataset(uri)  # they differ once it is resampled
        self.box = extent(self.dataset)
        with reading(uri):
            self.alpha = self._find_alpha()
        self.indexes = [index for index in self.dataset.indexes if index != self.alpha]
        self.dtype = np.dtype(self.dataset.dtypes[0])
        self.has_mask_band = self.dataset.mask_flag_enums[0] == [MaskFlags.per_dataset]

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
        opaque = np.isin(seen, (1, 255, 65535))
        return int(last) if 2 * opaque.sum() >= seen.size else None

    @property
    def band_names(self) -> tuple[str, ...]:
        names = []
        for index in self.indexes:
            colour = self.dataset.colorinterp[index - 1].name
            fallback = colour if colour in ("red", "green", "blue") else f"band {index}"
            names.append(self.dataset.descriptions[index - 1] or fallback)
        return tuple(names)

    @property
    def resolution(self) -> float | None:
        """Metres per pixel, where the CRS says so."""
        crs, transform = self.dataset.crs, self.dataset.transform
        side = math.sqrt(abs(transform.determinant))
        if not crs or transform.is_identity:
            return None
        if crs.is_projected:
            return float(side * crs.linear_units_factor[1])
        _, latitude = transform @ (self.box.width / 2, self.box.height / 2)
        if crs.is_geographic and abs(latitude) < 90:
            return side * _METRES_A_DEGREE * math.sqrt(math.cos(math.radians(latitude)))
        return None

    def check_ending(self) -> None:
        check_ending(self.uri, self.dataset)

    def chunks(self, part: Box | None = None) -> Iterator[Box]:
        """Yield boxes of bounded memory that cover it, in the order that suits striped files."""
        column_bytes = BLOCK * (len(self.indexes) * self.dtype.itemsize + 4)
        return (part or self.box).cut(BLOCK, max(1, _CHUNK_BYTES // column_bytes // BLOCK) * BLOCK)

    def read(self, box: Box) -> tuple[NDArray[Any], NDArray[np.bool_]]:
        """Read the pixels (C, H, W) as stored, and which of them are valid (H, W)."""
        with reading(self.uri):
            pixels = self.dataset.read(self.indexes, window=box.window)
            if self.alpha:
                valid = self.dataset.read(self.alpha, window=box.window) > 0
            elif self.has_mask_band:
                valid = self.dataset.read_masks(1, window=box.window) > 0
            else:
                valid = np.ones(pixels.shape[1:], bool)
        if pixels.dtype.kind == "f":
            valid &= finite_pixels(pixels)
        if (nodata := self.dataset.nodata) is not None:
            # A shadow can be 0 in one band, and a roof 255; one band at -9999 spoils the pixel.
            ordinary_value = nodata == 0 or self.dtype == np.uint8
            missing = pixels == nodata
            valid &= ~(missing.all(axis=0) if ordinary_value else missing.any(axis=0))
        return pixels, valid


def colour_profile(band_names: Sequence[str]) -> dict[str, str]:
    """Return the creation options that keep GDAL from tagging any three 8-bit bands RGB, and a
    fourth alpha.
    """
    is_rgb = tuple(band_names[:3]) == ("red", "green", "blue")
    return {"photometric": "RGB" if is_rgb else "MINISBLACK", "alpha": "UNSPECIFIED"}


@contextmanager
def create_geotiff(path: object, like: Any, **profile: Any) -> Iterator[Any]:
    """Create a tiled GeoTIFF on the grid of the dataset `like`.

    Raises OSError unless it is whole.
    """
    points, points_crs = like.gcps
    place = (
        {"gcps": points, "crs": points_crs}
        if points
        else {"crs": like.crs, "transform": None if like.transform.is_identity else like.transform}
    )
    raster = rasterio.open(
        path,
        "w",
        driver="GTiff",
        width=like.width,
        height=like.height,
        rpcs=like.rpcs,
        tiled=True,
        blockxsize=BLOCK,
        blockysize=BLOCK,
        bigtiff="IF_SAFER",
        **place,
        **profile,
    )
    try:
        with raster:
            yield raster
        _check_written(path)
    except RasterioError as error:
        raise OSError("it could not be written whole") from error


def _check_written(path: object) -> None:
    """Read a new file back.

    GDAL writes the last blocks on closing, and reports no failure there.
    """
    with rasterio.open(path) as written:
        for (row, column), window in written.block_windows(1):
            written.block_size(written.count, row, column)
            written.read(window=window)
            if written.mask_flag_enums[0] == [MaskFlags.per_dataset]:
                written.read_masks(1, window=window)
