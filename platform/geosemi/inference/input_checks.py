"""Checks imagery against what a model was trained on.

Each check raises where the map would be wrong, unless the user insists, and returns the warnings
to store with the result.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from datasets_ingest.errors import GeosemiError, refuse
from datasets_ingest.rasters.gdal import RasterReader
from datasets_ingest.rasters.sources import ImageSource
from datasets_ingest.schema.manifest import Bands
from datasets_ingest.schema.sensors import BY_TAGS, Product, Scaling, differ_in_level
from geosemi.inference.spectra import FEWEST_PIXELS, Pixels, Spectra, rescaled

OTHER_SEASON = (
    "If it is of another season or sensor, add labels of it, or match it to a training scene with "
    "`predict --match-to FILE`."
)

_MOST_DEVIATIONS, _MOST_RATIO, _BEYOND_ANY_GROUND = 4, 6, 30
_MOST_ENLARGEMENT = 4
_STRANGE, _VERY_STRANGE, _NEARLY_ALL = 1.2, 2, 0.8
_EXPLAINED = 2.5  # times less strange, once a known mistake is undone


class Check(NamedTuple):
    """The checks of one input."""

    source: str
    allow_mismatch: bool | None = None

    def refuse(self, cause: str, fix: str) -> list[str]:
        return [refuse(cause, fix, "--allow-mismatch", self.allow_mismatch)]

    def dtype(self, found: str, expected: str) -> list[str]:
        message = f"{self.source} is {found}, but the model was trained on {expected}."
        return [f"{message} Its values must be on the same scale."] * (found != expected)

    def radiometry(
        self, found: str, dtype: str, expected: str, scaling: Scaling | None
    ) -> list[str]:
        if expected and not found and np.dtype(dtype).kind != "f" and not scaling:
            raise GeosemiError(
                f"The model takes {expected}, but {self.source} holds whole numbers and has no "
                "scale to convert them by. Give the whole product; or --scale and --offset, which "
                "are 0.0001 and -0.1 for Sentinel-2 from baseline 04.00."
            )
        cause = f"{self.source} is {found}, but the model was trained on {expected}."
        if differ_in_level((found, expected)):
            return self.refuse(cause, "Give products of the model's level.")
        is_other = found != expected and not {found, expected} & {"", BY_TAGS}
        return [f"{cause} The matching bands are used."] * is_other

    def resolution(
        self, found: float | None, expected: float | None, is_resampled: bool = False
    ) -> list[str]:
        """`found` is the input's own resolution, before any resampling."""
        if not found or not expected or 2 / 3 < (ratio := found / expected) < 3 / 2:
            return []
        cause = (
            f"{self.source} has {found:.3g} m per pixel, but the model was trained on "
            f"{expected:.3g} m."
        )
        if ratio > _MOST_ENLARGEMENT:
            return self.refuse(cause, "Resampling cannot add detail: use a model of such imagery.")
        if is_resampled:
            return []
        if ratio < 1 / _MOST_ENLARGEMENT:
            return self.refuse(cause, "Give --resample.")
        return [f"{cause} --resample maps it at the model's resolution."]

    def values(
        self,
        pixels: Pixels,
        bands: Bands,
        spectra: Spectra | None,
        scaling: Scaling | None = None,
        by_position: bool = False,
    ) -> list[str]:
        """Judge a sample of the input. Models up to version 6 know only their bands' moments."""
        if len(pixels) < FEWEST_PIXELS:
            return []
        pixels, scale = rescaled(pixels, scaling), np.mean(scaling.scale if scaling else 1)
        size = np.hypot(pixels.mean(axis=0), pixels.std(axis=0)).mean()
        ratio = size / max(1e-12, np.hypot(bands.mean, bands.std).mean())
        strangeness = spectra.strangeness(pixels, bands) if spectra else np.array([np.inf])
        typical = float(np.median(strangeness))
        cause = (
            f"The values of {self.source} are around {pixels.mean():.3g}, but the model was "
            f"trained on {np.mean(bands.mean):.3g}, give or take {np.mean(bands.std):.3g}."
        )
        # A lake is dark, but then it resembles the lakes in the training imagery.
        limit = _MOST_RATIO if typical > _STRANGE else _BEYOND_ANY_GROUND
        if ratio and not 1 / limit < ratio < limit:
            return self.refuse(
                cause, f"Give --scale, perhaps near {float(f'{scale / ratio:.2g}'):g}."
            )
        if not spectra:
            mistake, fix, undone = next(_mistakes(pixels, bands, by_position))
            # No dark pixel in any band, where an ordinary one of the training imagery was darker.
            floor = np.percentile(undone, 1, axis=0).min()
            if 0 < floor < min(bands.mean) < (pixels - undone).mean():
                return self.refuse(f"{self.source} seems to have {mistake}.", fix)
            shift = np.abs(pixels.mean(axis=0) - bands.mean) / np.maximum(bands.std, 1e-12)
            return [cause] * bool(np.median(shift) > _MOST_DEVIATIONS)
        for mistake, fix, undone in _mistakes(pixels, bands, by_position):
            if typical > _STRANGE:
                after = np.median(spectra.strangeness(undone, bands))
                if after < min(1, typical / _EXPLAINED):
                    return self.refuse(f"{self.source} seems to have {mistake}.", fix)
        if typical > _VERY_STRANGE and (share := (strangeness > 1).mean()) > _NEARLY_ALL:
            cause = f"{share:.0%} of {self.source} is unlike anything in the training imagery."
            return self.refuse(cause, OTHER_SEASON)
        return []

    def range(self, pixels: Pixels, white: float, black: float) -> list[str]:
        """Judge a sample by the range of values that a classifier knows."""
        top, known = np.abs(pixels).max(initial=0), max(abs(white), abs(black))
        if not top or (np.median(np.abs(pixels)) < _MOST_RATIO * known and top > known / 100):
            return []
        cause = f"The values of {self.source} reach {top:.3g}, and the model's {known:.3g}."
        return self.refuse(cause, "Give --scale.")


def _mistakes(pixels: Pixels, bands: Bands, by_position: bool) -> Iterator[tuple[str, str, Pixels]]:
    """Yield the usual ways in which imagery differs, with their fix and the mended pixels."""
    offset = 1000 if np.mean(bands.mean) > 10 else 0.1
    yield (
        "Sentinel-2's offset, as products have from baseline 04.00",
        f"Give --offset {-offset:g}.",
        pixels - offset,
    )
    yield (
        "no offset, where the model's imagery had Sentinel-2's",
        f"Give --offset {offset:g}.",
        pixels + offset,
    )
    if by_position and (count := pixels.shape[1]) > 2:
        for order in ([2, 1, 0, *range(3, count)], list(range(count))[::-1]):
            listed = ",".join(str(position + 1) for position in order)
            yield "its bands in another order", f"Give --bands {listed}.", pixels[:, order]


def unapplied_offset_warnings(
    source: ImageSource, expected: str, scaling: Scaling | None
) -> list[str]:
    """Warn of Sentinel-2's offset, if the model takes values as they are stored."""
    is_affected = isinstance(source, Product) and source.radiometry.startswith("Sentinel-2")
    if expected or (scaling and scaling.offset) or not is_affected:
        return []
    assert isinstance(source, Product)
    if not (offset := float(np.divide(source.scaling[0].offset, source.scaling[0].scale))):
        return []
    return [
        f"{source.uri} has an offset: {-offset:.0f} is added to its values, as in all products "
        "from baseline 04.00. The model takes values as they are stored. If its imagery was "
        f"older, give --offset {offset * np.mean(scaling.scale if scaling else 1):.6g}."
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
