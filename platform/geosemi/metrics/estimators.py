"""Areas and accuracies from a stratified random sample (Olofsson et al., 2014; Stehman, 2014)."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.storage.documents import Record

Z = 1.96  # of a 95 % interval
_NEGLIGIBLE_FRACTION = 0.05  # of a stratum: below it, there is no finite population correction

Flags = NDArray[np.bool_]


class Estimate(Record):
    """A quantity with its standard error and 95 % interval. Each is None where it is unknown."""

    estimate: float | None = None
    se: float | None = None
    low: float | None = None
    high: float | None = None

    def times(self, factor: float) -> "Estimate":
        return Estimate(**{key: value and value * factor for key, value in self})


def wilson(share: float, points: int) -> tuple[float, float]:
    centre, spread = share + Z**2 / (2 * points), share * (1 - share) / points
    half = Z * math.sqrt(spread + Z**2 / (4 * points**2))
    return (centre - half) / (1 + Z**2 / points), (centre + half) / (1 + Z**2 / points)


class Design(NamedTuple):
    """For each point: its stratum, and that stratum's area and pixels."""

    stratum: NDArray[Any]
    area: NDArray[Any]
    pixels: NDArray[Any]

    @property
    def weights(self) -> NDArray[np.float64]:
        """The area that each point stands for."""
        _, which, counts = np.unique(self.stratum, return_inverse=True, return_counts=True)
        return np.asarray(self.area / counts[which], float)

    def ratio(self, y: Flags, x: Flags) -> Estimate:
        """Estimate the area where `y` holds, as a share of that where `x` does."""
        weights, variance = self.weights, 0.0
        if not (total := float(weights @ x)):
            return Estimate()
        residuals = y - (share := float(weights @ y) / total) * x
        for stratum in np.unique(self.stratum):
            own = np.flatnonzero(self.stratum == stratum)
            # A single point is measured against the overall mean, which overstates the variance.
            spread = residuals[own].var(ddof=1) if len(own) > 1 else residuals[own[0]] ** 2
            fraction = len(own) / self.pixels[own[0]]
            correction = max(0, 1 - fraction) if fraction > _NEGLIGIBLE_FRACTION else 1
            variance += self.area[own[0]] ** 2 * correction * spread / len(own)
        se = round(math.sqrt(variance) / total, 12)
        low, high = (share - Z * se, share + Z * se) if se else wilson(min(share, 1), int(x.sum()))
        return Estimate(estimate=share, se=se, low=max(0, low), high=min(1, high))

    def rare_ratio(self, y: Flags, x: Flags) -> Estimate:
        """As `ratio`, for what may be too rare for a stratum's points to meet.

        Each stratum's Jeffreys bounds are added in quadrature, and widen it.
        """
        if (plain := self.ratio(y, x)).estimate is None:
            return plain
        from scipy.special import betaincinv

        weights, spreads = self.weights * x, []
        for stratum in np.unique(self.stratum[x]):
            own = x & (self.stratum == stratum)
            hits, count = int(y[own].sum()), int(own.sum())
            ends = betaincinv(hits + 0.5, count - hits + 0.5, (0.025, 0.975))
            bounds = np.where((hits == 0, hits == count), (0, 1), ends) - hits / count
            spreads.append(bounds * weights[own].sum() / weights.sum())
        below, above = np.linalg.norm(spreads, axis=0)
        low, high = max(0, plain.estimate - below), min(1, plain.estimate + above)
        if plain.se:
            low, high = min(low, plain.low or 0), max(high, plain.high or 0)
        return plain.model_copy(update={"low": low, "high": high})


class ClassEstimates(NamedTuple):
    share: Estimate  # of the area
    users: Estimate
    producers: Estimate


def estimate_class(design: Design, mapped: Flags, true: Flags, on_map: Flags) -> ClassEstimates:
    """Estimate one class. Where no error is sampled, intervals follow from Wilson's bounds."""
    share, hits = design.ratio(true, np.ones_like(true)), mapped & true
    users, producers = design.ratio(hits, mapped), design.ratio(hits, true & on_map)
    if (true & ~mapped).any() or mapped.all() or not hits.any():
        return ClassEstimates(share, users, producers)
    # No omission was sampled, so the variance knows nothing of those that may lie elsewhere.
    found = share.estimate or 0
    omitted = design.weights @ ~mapped / design.weights.sum() * wilson(0, int((~mapped).sum()))[1]
    producers = producers.model_copy(update={"low": found / (found + omitted)})
    low = share.low if share.se else found * (users.low or 0)
    high = max(found + omitted, (share.high or 0) * bool(share.se))
    return ClassEstimates(share.model_copy(update={"low": low, "high": high}), users, producers)


def plain_ratio(y: Flags, x: Flags) -> Estimate:
    """Count a share of points that are no probability sample, and so give no interval."""
    return Estimate(estimate=y.sum() / x.sum()) if x.any() else Estimate()


def sample_size(
    shares: Sequence[float], users: Sequence[float], standard_error: float, pixels: int
) -> int:
    """Count the points for a standard error of the overall accuracy, given the expected user's."""
    deviations = np.sqrt(np.multiply(users, np.subtract(1, users)))
    spread = standard_error**2 + np.dot(shares, deviations**2) / pixels
    return math.ceil(float(np.dot(shares, deviations) ** 2 / spread))
