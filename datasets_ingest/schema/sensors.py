"""Satellite products: their bands, and how their stored numbers become reflectance."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.storage.uris import Entry

# What an image's values are. The empty string is for values as they were stored.
BY_TAGS = "values scaled by their tags"
RADIOMETRY_TAG = "GEOSEMI_RADIOMETRY"  # of a file whose values have been converted already
SENTINEL_2_L1C = "Sentinel-2 top-of-atmosphere reflectance"
SENTINEL_2_L2A = "Sentinel-2 surface reflectance"
LANDSAT_LEVEL_1 = "Landsat top-of-atmosphere reflectance"
LANDSAT_LEVEL_2 = "Landsat surface reflectance"
HLS_SURFACE = "HLS surface reflectance"
PLANET_ANALYTIC = "PlanetScope top-of-atmosphere reflectance"
PLANET_SURFACE = "PlanetScope surface reflectance"

_FIRST_BASELINE_WITH_OFFSET = 4.0


def differ_in_level(kinds: Iterable[str]) -> bool:
    """Tell whether some values have the atmosphere in them, and others have been corrected."""
    return len({"surface" in kind for kind in kinds if kind.endswith("reflectance")}) > 1


class Scaling(NamedTuple):
    """A value is `scale` times the stored number, plus `offset`. Both may be per band."""

    scale: float | tuple[float, ...] = 1
    offset: float | tuple[float, ...] = 0

    def __call__(self, stored: NDArray[Any]) -> NDArray[np.float32]:
        """Convert (..., C, H, W)."""
        scale, offset = (np.array(values, float)[..., None, None] for values in self)
        # The offset goes first, so that products with and without one give the same bits.
        shift = (offset / scale).round(6).astype(np.float32)
        return np.asarray((stored.astype(np.float32) + shift) * scale.astype(np.float32))

    @classmethod
    def of_bands(cls, each: Iterable["Scaling"]) -> "Scaling | None":
        return cls(*columns) if (columns := [*zip(*each, strict=True)]) else None


LANDSAT_SURFACE_SCALING = Scaling(2.75e-5, -0.2)


def sentinel_2_scaling(baseline: float) -> Scaling:
    """Old scenes get the offset too when they are processed again, so the date does not tell."""
    return Scaling(1e-4, -0.1 if baseline >= _FIRST_BASELINE_WITH_OFFSET else 0)


class Reading(NamedTuple):
    """How to read an image."""

    scaled: bool = True  # by its product's metadata, or else its scale and offset tags
    keep_clouds: bool = False
    masks_border: bool = True  # if it is blank, and the file says nothing of its nodata


USUAL_READING, AS_STORED = Reading(), Reading(scaled=False, masks_border=False)


class Product(NamedTuple):
    """The files of one satellite scene."""

    uri: str  # as if it were a file
    stamp: str = ""
    parts: tuple[tuple[str, Entry], ...] = ()  # a band's name, or "" for a file of several
    names: tuple[str, ...] = ()  # of all bands
    radiometry: str = ""  # empty where the scaling is unknown
    scaling: tuple[Scaling, ...] = ()  # of each band
    quality: tuple[tuple[str, Entry], ...] = ()  # layers by their kind
    saturated: int | None = None  # the stored number that says so
    warnings: tuple[str, ...] = ()
    error: str = ""  # raised when it is opened, so that it does not stop the other scenes
