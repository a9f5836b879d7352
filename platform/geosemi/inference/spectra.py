"""Samples of pixels' values, by which a scene is compared with a model's training imagery."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.rasters.borders import is_blank
from datasets_ingest.rasters.gdal import RasterReader
from datasets_ingest.schema.bands import varied_bands
from datasets_ingest.schema.geometry import Box, pack, unpack
from datasets_ingest.schema.manifest import Bands
from datasets_ingest.schema.sensors import Scaling
from datasets_ingest.storage.documents import Record

Pixels = NDArray[np.float64]  # (N, bands)

FEWEST_PIXELS = 100  # to judge a scene by
_SIDE, _ACROSS, _SAMPLED = 32, 6, 1000
_MOST_BANDS, _UNIT = 12, 1000
_LEAST_UNIT = 0.3  # standard deviations: in one or two bands, a neighbour is always very near
_RIDGE = 0.02  # of the mean variance: directions in which nothing varies must not count for all


def thinned(pixels: NDArray[Any], valid: NDArray[np.bool_], most: int = _SAMPLED) -> Pixels:
    """Draw valid pixels of (C, H, W). Blank ones may be a border, and say nothing of the scale."""
    places = np.flatnonzero(valid & ~is_blank(pixels))
    if len(places) > most:
        places = np.random.default_rng(0).choice(places, most, replace=False)
    rows, columns = np.divmod(places, valid.shape[1])
    return np.asarray(pixels[:, rows, columns].T, np.float64)


def sample_scene(image: RasterReader, part: Box | None = None, most: int = _SAMPLED) -> Pixels:
    """Draw pixels from windows on an even grid over an image, or a `part` of it."""
    windows = (part or image.box).spread_squares(_ACROSS, _SIDE)
    pixels, valid = zip(*map(image.read, windows), strict=True)
    return thinned(np.concatenate(pixels, axis=1), np.concatenate(valid), most)


def rescaled(pixels: Pixels, scaling: Scaling | None) -> Pixels:
    return np.asarray(scaling(pixels[..., None, None])[..., 0, 0], float) if scaling else pixels


def matching(pixels: Pixels, target: Pixels) -> Scaling:
    """Give each band the target's median and interquartile range, which clouds hardly move."""
    ours, theirs = (np.percentile(side, (25, 50, 75), axis=0) for side in (pixels, target))
    own, wanted = ours[2] - ours[0], theirs[2] - theirs[0]
    scale = np.divide(wanted, own, out=np.ones_like(own), where=(own > 0) & (wanted > 0))
    return Scaling(tuple(scale.tolist()), tuple((theirs[1] - scale * ours[1]).tolist()))


class Spectra(Record):
    """Random pixels of a model's training imagery, labelled or not, without their places."""

    bands: tuple[int, ...]
    packed_pixels: str  # standardised

    @classmethod
    def of(cls, pixels: Pixels, bands: Bands) -> Self | None:
        chosen = varied_bands(bands.names, _MOST_BANDS)
        packed = pack((_UNIT * _standardised(pixels, bands)[:, chosen]).round())
        return cls(bands=chosen, packed_pixels=packed) if len(pixels) >= FEWEST_PIXELS else None

    def strangeness(self, pixels: Pixels, bands: Bands) -> NDArray[np.float64]:
        """Return each pixel's Mahalanobis distance to the nearest known one.

        The unit is the distance within which 95 % of the known pixels have a neighbour.
        """
        from scipy.spatial import KDTree

        known = unpack(self.packed_pixels, len(self.bands)) / _UNIT
        # A small image's pixels are drawn again and again, and would be their own neighbours.
        known = distinct if len(distinct := np.unique(known, axis=0)) >= FEWEST_PIXELS else known
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(known.T)))
        whiten = axes / np.sqrt(variances.clip(0) + _RIDGE * max(variances.mean(), 1e-6))
        tree = KDTree(known @ whiten)
        unit = max(np.quantile(tree.query(tree.data, 2)[0][:, 1], 0.95), _LEAST_UNIT)
        distances = tree.query(_standardised(pixels, bands)[:, self.bands] @ whiten)[0]
        return np.asarray(distances / unit)


def _standardised(pixels: Pixels, bands: Bands) -> Pixels:
    return np.asarray((pixels - bands.mean) / np.where(bands.std, bands.std, 1))
