"""Band statistics in one pass, with no large sums of squares to lose precision in."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.schema.manifest import Bands, Tile


class Moments:
    def __init__(self, bands: int) -> None:
        self.count = 0
        self._mean = np.zeros(bands)
        self._variance = np.zeros(bands)

    def add_pixels(self, pixels: NDArray[Any], valid: NDArray[np.bool_]) -> None:
        if count := int(valid.sum()):
            bands = pixels if count == valid.size else [band[valid] for band in pixels]
            moments = np.array([(b.mean(dtype=float), b.var(dtype=float)) for b in bands])
            self.add(count, moments[:, 0], moments[:, 1])

    def add(self, count: int, mean: NDArray[Any], variance: NDArray[Any]) -> None:
        self.count += count
        share, shift = count / self.count, mean - self._mean
        self._mean += share * shift
        self._variance += share * (variance - self._variance + (1 - share) * shift**2)

    def describe(self, names: tuple[str, ...], dtype: str, radiometry: str = "") -> Bands:
        mean, std = tuple(self._mean.tolist()), tuple(np.sqrt(self._variance).tolist())
        return Bands(names=names, dtype=dtype, mean=mean, std=std, radiometry=radiometry)


def pool_bands(first: Tile, tiles: Iterable[Tile]) -> Bands:
    moments, kinds = Moments(len(first.bands.names)), Counter[str]()
    for tile in tiles:
        kinds.update(filter(None, [tile.bands.radiometry]))
        moments.add(tile.valid_pixels, np.array(tile.bands.mean), np.square(tile.bands.std))
    return moments.describe(
        first.bands.names, first.bands.dtype, max(kinds, key=kinds.__getitem__, default="")
    )
