"""A saved segmenter, complete in weights.safetensors and model.json."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import PositiveFloat, model_validator
from torch import nn

from datasets_ingest.errors import GeosemiError, warn_all
from datasets_ingest.rasters.validity import valid_in_array
from datasets_ingest.schema.bands import match_bands
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.legend import Legend
from datasets_ingest.schema.manifest import Bands
from datasets_ingest.storage import uris
from datasets_ingest.storage.documents import Document
from geosemi.inference.input_checks import array_warnings, dtype_warnings, resolution_warnings
from geosemi.inference.model_files import CARD, save_weights
from geosemi.inference.segmentation.applicability import Applicability
from geosemi.inference.segmentation.footprints import Footprint
from geosemi.inference.segmentation.sliding_window import PredictConfig, SlidingWindows
from geosemi.nets.ensemble import EnsembleSpec
from geosemi.nets.inputs import Normaliser
from geosemi.nets.segmenter import NetworkSpec


class ModelCard(Document):
    FORMAT: ClassVar[str] = "geosemi-model"
    VERSION: ClassVar[int] = 6

    task: Literal["segmentation"] = "segmentation"
    network: NetworkSpec | None  # a forest or a probe alone has none
    ensemble: EnsembleSpec | None = None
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
    footprints: tuple[Footprint, ...] = ()  # none up to version 3
    data_bands: tuple[str, ...] = ()  # of its data, if it takes only some
    temperature: PositiveFloat | None = None  # that calibrates its confidence on validation
    applicability: Applicability | None = None

    @model_validator(mode="after")
    def _names_its_network(self) -> Self:
        if bool(self.network) != (not self.ensemble or "network" in self.ensemble.weights):
            raise ValueError("`network` does not go with `ensemble`")
        return self

    @property
    def nodata(self) -> int:
        return self.legend.nodata

    def find_bands(self, source: str, names: Sequence[str], chosen: str | None = None) -> list[int]:
        """Find the model's bands among `names`, or raise. `chosen` is what --bands says."""
        return match_bands(
            source, names, self.bands.names, self.data_bands or self.bands.names, chosen
        )

    def imagery_warnings(self, source: str, dtype: str, resolution: float | None) -> list[str]:
        warnings = dtype_warnings(source, dtype, self.bands.dtype)
        return warnings + resolution_warnings(source, resolution, self.resolution)


@dataclass(frozen=True)
class Model:
    """A saved segmentation model.

    Attributes:
        card: The fields of `model.json`, such as `legend` and `bands`.
        network: The PyTorch module.
    """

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
            temperature=self.card.temperature or 1,
        )

    def predict(self, pixels: NDArray[Any]) -> NDArray[Any]:
        """Map an array with sliding windows, on the CPU.

        Args:
            pixels: An array (bands, H, W) in the model's units. Nodata is found by the same rule as
                in files; a masked array's `fill_value` is its nodata tag.

        Returns:
            Class values (H, W), with `card.nodata` where the pixels are nodata.
        """
        if pixels.ndim != 3:
            raise GeosemiError(f"The array has shape {pixels.shape}. Give (bands, height, width).")
        card, names = self.card, [f"band {i + 1}" for i in range(len(pixels))]
        data = np.ma.getdata(pixels)[card.find_bands("The array", names)]
        valid = valid_in_array(pixels)
        warn_all(card.imagery_warnings("The array", data.dtype.name, None))
        warn_all(array_warnings(data, valid, card.bands))
        whole = Box(0, 0, *valid.shape)
        indices = np.empty(valid.shape, np.uint8)

        def read(box: Box) -> tuple[NDArray[Any], NDArray[np.bool_]]:
            return data[:, *box.within(whole)], valid[box.within(whole)]

        for piece in self.sliding(PredictConfig(), torch.device("cpu")).pieces(whole, read):
            indices[piece.box.within(whole)] = piece.indices
        return self.card.legend.value_table()[indices]
