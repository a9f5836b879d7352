"""A classifier's model.json. docs/reference/formats.md describes it."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.schema.bands import find_rgb
from datasets_ingest.schema.legend import Legend
from datasets_ingest.schema.manifest import Bands
from datasets_ingest.storage.documents import Document, Record
from datasets_ingest.stores.patch_splits import HoldOut
from datasets_ingest.stores.patches import PatchSpec
from geosemi.nets.classifier import ClassifierSpec

_OUTLYING_SHARE = 0.001


class BandRanges(Record):
    """The network's bands. It sees `low` as -1 and `high` as 1."""

    names: tuple[str, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]

    @classmethod
    def of(cls, names: Sequence[str], patches: NDArray[Any]) -> Self:
        """Find each band's range: 0 to 255 for 8 bits, and otherwise all but the outliers."""
        shares = (_OUTLYING_SHARE, 1 - _OUTLYING_SHARE)
        limits = [
            (0, 255) if patches.dtype == np.uint8 else np.quantile(band, shares).tolist()
            for band in patches.swapaxes(0, 1)
        ]
        low, high = zip(*((a, b if b > a else a + 1) for a, b in limits), strict=True)
        return cls(names=tuple(names), low=low, high=high)

    @property
    def scaling(self) -> Bands:
        """The same ranges as a mean and a standard deviation, for `Normaliser`."""
        low, high = np.array(self.low), np.array(self.high)
        centre, half = ((high + low) / 2).tolist(), ((high - low) / 2).tolist()
        return Bands(names=self.names, dtype="float32", mean=centre, std=half)

    def picture(self, pixels: NDArray[Any]) -> NDArray[np.uint8]:
        """Render (..., C, H, W) as (..., H, W, 3), in true colour if the names allow."""
        shown = find_rgb(self.names) or ([0, 1, 2] if len(self.names) > 2 else [0] * 3)
        low, high = np.take(self.low, shown), np.take(self.high, shown)
        scaled = (np.moveaxis(pixels[..., shown, :, :], -3, -1) - low) / (high - low)
        return np.asarray((255 * np.nan_to_num(scaled).clip(0, 1)).round(), np.uint8)


class ClassifierCard(Document):
    FORMAT: ClassVar[str] = "geosemi-classifier"
    VERSION: ClassVar[int] = 4
    OLDEST: ClassVar[int] = 2

    task: Literal["classification"] = "classification"
    network: ClassifierSpec
    legend: Legend
    bands: BandRanges
    data: PatchSpec  # of the training data, with all its bands
    temperature: float
    tta: bool
    method: str
    step: int
    data_fingerprint: str
    hold_out: HoldOut
