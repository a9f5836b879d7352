"""Writing tiled GeoTIFFs."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import rasterio
from rasterio.enums import MaskFlags
from rasterio.errors import RasterioError

from datasets_ingest.rasters.gdal import BLOCK

COMPRESSION = {"compress": "zstd", "zstd_level": 1}  # the quickest lossless choice to decode


def colour_profile(band_names: Sequence[str]) -> dict[str, str]:
    """Return creation options for the bands' colours, since GDAL would assume RGB and alpha."""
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
