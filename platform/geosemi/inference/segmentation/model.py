"""A saved segmenter, complete in weights.safetensors and model.json."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from datasets_ingest.errors import GeosemiError, counted
from datasets_ingest.rasters.gdal import finite_pixels, reordered
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.legend import Legend
from datasets_ingest.schema.manifest import Bands
from datasets_ingest.storage import uris
from datasets_ingest.storage.documents import Document
from geosemi.inference.input_checks import dtype_warnings, resolution_warnings
from geosemi.inference.model_files import CARD, save_weights
from geosemi.inference.segmentation.sliding_window import PredictConfig, SlidingWindows
from geosemi.nets.inputs import Normaliser
from geosemi.nets.segmenter import NetworkSpec


class ModelCard(Document):
    FORMAT: ClassVar[str] = "geosemi-model"
    VERSION: ClassVar[int] = 3

    task: Literal["segmentation"] = "segmentation"
    network: NetworkSpec
    legend: Legend
    bands: Bands
    resolution: float | None  # metres per pixel
    window: int
    overlap: float = 0.25
    tta: bool = False
    method: str
    step: int
    data_fingerprint: str
    trained_on: tuple[int, ...]  # checksums of the images whose labels it learnt from

    @property
    def nodata(self) -> int:
        return self.legend.nodata

    def check_imagery(
        self, source: str, bands: Sequence[str], dtype: str, resolution: float | None
    ) -> list[str]:
        """Raise if the model cannot run on the imagery, and return any warnings."""
        if len(bands) != len(self.bands.names):
            raise GeosemiError(
                f"{source} has {counted(len(bands), 'band')}, but the model takes "
                f"{len(self.bands.names)} ({', '.join(self.bands.names)}). "
                "Give it those bands, in that order."
            )
        warnings = []
        if reordered(bands, self.bands.names):
            warnings.append(
                f"{source} names its bands {', '.join(bands)}, but the model takes "
                f"{', '.join(self.bands.names)}. They are used as they come: reorder them."
            )
        warnings += dtype_warnings(source, dtype, self.bands.dtype)
        return warnings + resolution_warnings(source, resolution, self.resolution)


@dataclass(frozen=True)
class Model:
    card: ModelCard
    network: nn.Module

    def save(self, uri: str) -> None:
        save_weights(self.network, uri)
        self.card.write(uris.join(uri, CARD))

    def sliding(
        self, config: PredictConfig, device: torch.device, threads: int = 1
    ) -> SlidingWindows:
        return SlidingWindows(
            self.network,
            Normaliser(self.card.bands, device),
            classes=len(self.card.legend.classes),
            window=config.predict_window or self.card.window,
            overlap=self.card.overlap if config.overlap is None else config.overlap,
            tta=self.card.tta if config.tta is None else config.tta,
            precision=config.precision,
            device=device,
            threads=threads,
        )

    def predict(self, pixels: NDArray[Any]) -> NDArray[Any]:
        """Return mask values (H, W) for raw pixels (bands, H, W), on the CPU.

        Pixels that are NaN, or masked in a masked array, get `card.nodata`.
        """
        if pixels.ndim != 3:
            raise GeosemiError(f"The array has shape {pixels.shape}. Give (bands, height, width).")
        self.card.check_imagery("The array", [""] * len(pixels), pixels.dtype.name, None)
        data = np.ma.getdata(pixels)
        valid = ~np.ma.getmaskarray(pixels).all(axis=0) & finite_pixels(data)
        whole = Box(0, 0, *valid.shape)
        indices = np.empty(valid.shape, np.uint8)

        def read(box: Box) -> tuple[NDArray[Any], NDArray[np.bool_]]:
            return data[:, *box.within(whole)], valid[box.within(whole)]

        for piece in self.sliding(PredictConfig(), torch.device("cpu")).pieces(whole, read):
            indices[piece.box.within(whole)] = piece.indices
        return self.card.legend.value_table()[indices]
