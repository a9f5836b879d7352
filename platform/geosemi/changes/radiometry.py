"""The magnitude of change, after taking out light, season and gain."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from geosemi.changes.pair import Planes, blurred
from geosemi.changes.survey import Window

MARGIN = 12  # pixels: the reach of the widest mean that anything takes of a pair
_ROUNDS, _KEPT, _MOST_PIXELS = 5, 0.995, 50_000
_RIDGE = 5  # of the mean variance: with less, the noise of quiet directions becomes change
_LEAST_RATIO = 1.75  # of the threshold to the median magnitude, which noise alone stays under
LEAST_THRESHOLD = 0.2  # standard deviations of a band, for dates that differ only by rounding
_MUCH_CHANGE, _TIGHTER = 0.5, 0.5


class Comparison(NamedTuple):
    """Both dates are standardised on ground that has not changed. Their difference is whitened a
    little, so that what the seasons do to all ground counts for less.
    """

    mean: NDArray[np.float32]  # (dates, bands, 1, 1)
    std: NDArray[np.float32]
    bands: Sequence[int]  # that are compared
    whitening: NDArray[np.float32]
    threshold: float = 1
    noise: float = 0  # the median magnitude, as a share of the threshold

    @classmethod
    def of(cls, windows: Sequence[Window], bands: Sequence[int]) -> Self:
        pixels = np.concatenate([np.stack(w[1:3])[..., w.valid] for w in windows], axis=2)
        pixels = pixels[..., :: -(-pixels.shape[2] // _MOST_PIXELS), None]
        found = cls._fitted(pixels, bands, _KEPT, _ROUNDS)
        # Where much has changed, only the closest half of the ground shows the light's part.
        strict = cls._fitted(pixels, bands, _MUCH_CHANGE, 3 * _ROUNDS)
        residuals = [np.median(c._residual(pixels)) for c in (found, strict)]
        found = strict if residuals[1] < _TIGHTER * residuals[0] else found
        magnitudes = np.concatenate([found.magnitude(*w[1:])[w.valid] for w in windows])
        median = float(np.median(magnitudes))
        threshold = max(_two_means(magnitudes), _LEAST_RATIO * median, LEAST_THRESHOLD)
        return found._replace(threshold=threshold, noise=median / threshold)

    @classmethod
    def _fitted(cls, pixels: NDArray[Any], bands: Sequence[int], share: float, rounds: int) -> Self:
        kept, unit = pixels, pixels[0].std(axis=1, keepdims=True, dtype=np.float64)
        for _ in range(rounds):
            mean, std = kept.mean(2, float, keepdims=True), kept.std(2, float, keepdims=True)
            is_flat = (std == 0).any(axis=0)
            # The unit is the first date's spread over all ground, whatever part is kept.
            std = np.where(
                is_flat, np.where(unit, unit, 1), std * unit / np.where(is_flat, 1, std[0])
            )
            difference = np.diff((kept - mean) / std, axis=0)[0, bands, :, 0]
            variances, axes = np.linalg.eigh(difference @ difference.T / difference.shape[1])
            relative = variances.clip(0) / max(variances.mean(), 1e-12) + _RIDGE
            whitening = (axes * np.sqrt((1 + _RIDGE) / relative / len(bands))).T
            found = cls(mean.astype("f4"), std.astype("f4"), bands, whitening.astype("f4"))
            lengths = found._residual(pixels)
            kept = pixels[:, :, lengths <= np.quantile(lengths, share)]
        return found

    def _residual(self, pixels: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(
            np.linalg.norm(self.difference(pixels[0], pixels[1], np.True_), axis=0)[:, 0]
        )

    def standardised(self, date: int, planes: Planes) -> Planes:
        return np.asarray((planes - self.mean[date]) / self.std[date])

    def matched(self, date: int, planes: Planes, to: int) -> Planes:
        """Return one date's planes in the light of the date `to`."""
        return (
            planes if date == to else self.standardised(date, planes) * self.std[to] + self.mean[to]
        )

    def difference(self, before: Planes, after: Planes, valid: Any) -> Planes:
        plain = (self.standardised(1, after) - self.standardised(0, before))[self.bands]
        return np.where(valid, np.tensordot(self.whitening, plain, 1), np.float32(0))

    def magnitude(self, before: Planes, after: Planes, valid: NDArray[np.bool_]) -> Planes:
        """Return (H, W), in units of the threshold."""
        lengths = np.linalg.norm(self.difference(before, after, valid), axis=0)
        return blurred(lengths, valid, 1) / np.float32(self.threshold)


def _two_means(values: NDArray[Any]) -> float:
    """Split values in two. A few extreme ones, such as glints, must not form a cluster."""
    values = np.sort(np.minimum(values, np.quantile(values, 0.999)))
    sums, threshold = values.cumsum(dtype=np.float64), float(values.mean())
    for _ in range(100):
        if not 0 < (low := int(values.searchsorted(threshold, "right"))) < len(values):
            break
        threshold = (sums[low - 1] / low + (sums[-1] - sums[low - 1]) / (len(values) - low)) / 2
    return float(threshold)
