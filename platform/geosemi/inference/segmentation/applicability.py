"""The area of applicability (Meyer and Pebesma, 2021), on each pixel's local mean and texture."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray

from datasets_ingest.schema.geometry import Box, pack, unpack
from datasets_ingest.storage.documents import Record
from geosemi.inference.segmentation.sliding_window import Read
from geosemi.nets.features import DESCRIBED_SIDE, describe_pixels
from geosemi.nets.inputs import Normaliser

NO_DISSIMILARITY = 255
_STRIDE, _CHUNK, _UNIT = 4, 256, 1000


class Applicability(Record):
    """Features of some labelled pixels, and the distance beyond which others are unlike them."""

    scale: tuple[float, ...]  # the features' standard deviations
    packed_features: str
    threshold: float
    bands: tuple[int, ...] = ()  # that are described. Up to version 6: every n-th

    @classmethod
    def fit(
        cls, features: NDArray[Any], blocks: NDArray[Any], bands: tuple[int, ...] = ()
    ) -> Self | None:
        """Set the threshold at the outlier limit of the pixels' distances to other `blocks`."""
        if len(np.unique(blocks)) < 2:
            return None
        scale = np.maximum(features.std(axis=0), 0.05).round(3)
        scaled = torch.from_numpy((_UNIT * features / scale).round() / _UNIT)
        distances = torch.cdist(scaled, scaled).numpy()
        lower, upper = np.quantile(
            np.where(blocks[:, None] == blocks, np.inf, distances).min(1), (0.25, 0.75)
        )
        return cls(
            bands=bands,
            scale=tuple(scale.astype(float).round(3).tolist()),
            packed_features=pack((_UNIT * scaled).round().long().numpy()),
            threshold=round(max(float(upper + 1.5 * (upper - lower)), 0.01), 3),
        )

    def pieces(
        self, scene: Box, part: Box, read: Read, normalise: Normaliser
    ) -> Iterator[tuple[Box, NDArray[Any]]]:
        """Yield the distance to the nearest labelled pixel, in per cent of the threshold."""
        known = torch.tensor(unpack(self.packed_features, len(self.scale)) / _UNIT).float()
        for box in part.cut(_CHUNK, _CHUNK):
            pixels, valid = read(around := box.grown(DESCRIBED_SIDE // 2).clip(scene))
            image = normalise(torch.from_numpy(pixels[None]), torch.from_numpy(valid[None]))
            features = describe_pixels(image, self.bands)[0, :, *box.within(around)]
            features = features[:, ::_STRIDE, ::_STRIDE]
            nearest = torch.cdist(features.flatten(1).T / torch.tensor(self.scale), known).amin(1)
            cells = (100 * nearest / self.threshold).round().clamp(max=NO_DISSIMILARITY - 1).byte()
            values = cells.view(features.shape[1:]).numpy().repeat(_STRIDE, 0).repeat(_STRIDE, 1)
            inside = valid[box.within(around)]
            yield (
                box,
                np.where(inside, values[: box.height, : box.width], np.uint8(NO_DISSIMILARITY)),
            )
