"""Warnings about imagery that a model can run on, but perhaps not well."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.errors import GeosemiError
from datasets_ingest.rasters.band_statistics import Moments
from datasets_ingest.rasters.gdal import RasterReader
from datasets_ingest.rasters.imagery import ImageSource
from datasets_ingest.rasters.pixels import Rescale
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.manifest import Bands
from datasets_ingest.schema.sensors import BY_TAGS, Product

_SAMPLED_SIDE, _SAMPLES_ACROSS = 64, 4
_MOST_DEVIATIONS, _MOST_RATIO = 4, 6
_MOST_ENLARGEMENT = 4


def dtype_warnings(source: str, dtype: str, expected: str) -> list[str]:
    if dtype == expected:
        return []
    return [
        f"{source} is {dtype}, but the model was trained on {expected}. Its values must be on "
        "the same scale."
    ]


def check_radiometry(
    source: str, found: str, dtype: str, expected: str, rescale: Rescale | None
) -> list[str]:
    """Compare what an input's values are with what the model's were. Returns any warnings."""
    if expected and not found and np.dtype(dtype).kind != "f" and not rescale:
        raise GeosemiError(
            f"The model takes {expected}, but {source} holds whole numbers and has no scale to "
            "convert them by. Give the whole product; or --scale and --offset, which are 0.0001 "
            "and -0.1 for Sentinel-2 from baseline 04.00."
        )
    if found != expected and not {found, expected} & {"", BY_TAGS}:
        return [
            f"{source} is {found}, but the model was trained on {expected}. The matching bands "
            "are used; expect a weaker map."
        ]
    return []


def unapplied_offset_warnings(
    source: ImageSource, expected: str, rescale: Rescale | None
) -> list[str]:
    """Warn of Sentinel-2's offset, if the model takes values as they are stored."""
    is_affected = isinstance(source, Product) and source.radiometry.startswith("Sentinel-2")
    if expected or (rescale and rescale.offset) or not is_affected:
        return []
    assert isinstance(source, Product)
    if not (offset := source.scaling[0].offset / source.scaling[0].scale):
        return []
    return [
        f"{source.uri} has an offset: {-offset:.0f} is added to its values, as in all products "
        "from baseline 04.00. The model takes values as they are stored. If its imagery was "
        f"older, give --offset {offset * (rescale.scale if rescale else 1):.6g}."
    ]


def _samples(box: Box) -> Iterator[Box]:
    shares = (np.arange(_SAMPLES_ACROSS) + 0.5) / _SAMPLES_ACROSS
    for down, across in product(shares, shares):
        yield box.square_around(int(down * box.height), int(across * box.width), _SAMPLED_SIDE)


def untagged_nodata_warnings(image: RasterReader) -> list[str]:
    """Look for untagged nodata.

    Sentinel-2's files, among others, fill what lies beside the swath with 0 and tag nothing.
    """
    for pixels, valid in map(image.read, _samples(image.box)):
        if len(pixels) > 1 and (valid & ~pixels.any(axis=0)).mean() > 0.5:
            return [
                f"An area of {image.uri} is 0 in every band, and counts as ground. If it "
                "is nodata, tag it so: gdal_edit -a_nodata 0."
            ]
    return []


def value_range_warnings(
    image: RasterReader, expected: Bands, rescale: Rescale | None
) -> list[str]:
    moments = Moments(len(expected.names))
    for window in _samples(image.box):
        moments.add_pixels(*image.read(window))
    found = moments.describe(expected.names, expected.dtype)
    return statistics_warnings(image.uri, found, expected, rescale) if moments.count else []


def array_warnings(pixels: NDArray[Any], valid: NDArray[np.bool_], expected: Bands) -> list[str]:
    moments, step = Moments(len(pixels)), 1 + max(valid.shape) // (_SAMPLED_SIDE * _SAMPLES_ACROSS)
    moments.add_pixels(pixels[:, ::step, ::step], valid[::step, ::step])
    found = moments.describe(expected.names, expected.dtype)
    return statistics_warnings("the array", found, expected, None) if moments.count else []


def statistics_warnings(
    source: str, found: Bands, expected: Bands, rescale: Rescale | None
) -> list[str]:
    scale, offset = rescale or Rescale()
    mean, std = np.multiply(found.mean, scale) + offset, np.multiply(found.std, scale)
    ratio = np.hypot(mean, std).mean() / max(1e-12, np.hypot(expected.mean, expected.std).mean())
    shift = np.median(np.abs(mean - expected.mean) / np.maximum(expected.std, 1e-12))
    if not ratio or (shift < _MOST_DEVIATIONS and 1 / _MOST_RATIO < ratio < _MOST_RATIO):
        return []
    return [
        f"The values of {source} are around {mean.mean():.3g}, but the model was trained on "
        f"{np.mean(expected.mean):.3g}, give or take {np.mean(expected.std):.3g}. If they are on "
        f"another scale, give --scale, perhaps near {scale / ratio:.2g}."
    ]


def resolution_warnings(source: str, resolution: float | None, expected: float | None) -> list[str]:
    if not resolution or not expected or 2 / 3 < resolution / expected < 3 / 2:
        return []
    fix = "--resample gives a better map."
    if resolution / expected > _MOST_ENLARGEMENT:
        fix = "Resampling cannot add that detail: use a model of such imagery."
    return [
        f"{source} has {resolution:.3g} m per pixel, but the model was trained on "
        f"{expected:.3g} m. {fix}"
    ]


def wanted_resolution(resample: bool, expected: float | None) -> float | None:
    if resample and not expected:
        raise GeosemiError("The model's data had no known resolution. Leave --resample out.")
    return expected if resample else None


def check_resampled(image: RasterReader, resolution: float | None) -> None:
    if resolution and not image.resolution:
        raise GeosemiError(
            f"{image.uri} has no CRS, and so no resolution to resample from. Georeference it, or "
            "leave --resample out."
        )
