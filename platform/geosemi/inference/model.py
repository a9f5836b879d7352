"""A saved model: weights.safetensors and model.json, complete by themselves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
import safetensors.torch
import torch
from numpy.typing import NDArray
from safetensors import SafetensorError
from torch import nn

from datasets_ingest import uris
from datasets_ingest.classes import NODATA, Legend
from datasets_ingest.documents import Document
from datasets_ingest.errors import GeosemiError, counted
from datasets_ingest.geometry import Box
from datasets_ingest.manifest import Bands
from datasets_ingest.rasters import finite_pixels, reordered
from geosemi.inference.sliding import PredictConfig, SlidingWindows
from geosemi.nets.inputs import Normaliser
from geosemi.nets.segmenter import NetworkSpec, Segmenter

CARD = "model.json"
WEIGHTS = "weights.safetensors"


class ModelCard(Document):
    FORMAT: ClassVar[str] = "geosemi-model"
    VERSION: ClassVar[int] = 2

    task: Literal["segmentation"] = "segmentation"
    network: NetworkSpec
    legend: Legend
    bands: Bands
    resolution: float | None  # metres a pixel
    window: int
    overlap: float = 0.25
    tta: bool = False
    method: str
    step: int
    data_fingerprint: str
    trained_on: tuple[int, ...]  # checksums of the images whose labels it learnt from

    @property
    def nodata(self) -> int:
        """A map value that is no class: the masks' own, where they have a usual one."""
        choices = [value for value in (0, 255) if value in self.legend.ignored]
        return next(
            v for v in (*choices, 255, 0, *range(254, 0, -1)) if v not in self.legend.values
        )

    def value_table(self) -> NDArray[Any]:
        """Class index, or NODATA, -> the value in a map."""
        dtype = np.min_scalar_type(max(*self.legend.values, self.nodata))
        table = np.full(NODATA + 1, self.nodata, dtype)
        table[: len(self.legend.classes)] = self.legend.values
        return table

    def check_imagery(
        self, source: str, bands: Sequence[str], dtype: str, resolution: float | None
    ) -> list[str]:
        """Raises if the model cannot run on it. Returns warnings if its map would be doubtful."""
        if len(bands) != len(self.bands.names):
            raise GeosemiError(
                f"{source} has {counted(len(bands), 'band')}, but the model takes "
                f"{len(self.bands.names)} ({', '.join(self.bands.names)}). "
                "Give it those bands, in that order."
            )
        warnings = []
        if reordered(bands, self.bands.names):
            warnings.append(
                f"Warning: {source} names its bands {', '.join(bands)}, but the model takes "
                f"{', '.join(self.bands.names)}. They are used as they come: reorder them."
            )
        if dtype != self.bands.dtype:
            warnings.append(
                f"Warning: {source} is {dtype}, but the model learnt from {self.bands.dtype}. "
                "Its values must be on the same scale."
            )
        if resolution and self.resolution and not 2 / 3 < resolution / self.resolution < 3 / 2:
            warnings.append(
                f"Warning: {source} has {resolution:.3g} m a pixel, but the model learnt from "
                f"{self.resolution:.3g} m. Resample it for a better map."
            )
        return warnings


@dataclass(frozen=True)
class Model:
    card: ModelCard
    network: nn.Module

    def save(self, uri: str) -> None:
        weights = {name: tensor.contiguous() for name, tensor in self.network.state_dict().items()}
        uris.write_bytes(uris.join(uri, WEIGHTS), safetensors.torch.save(weights))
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
        """Raw pixels (bands, H, W) -> mask values (H, W), on the CPU.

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
        return self.card.value_table()[indices]


def load_model(location: uris.Location) -> Model:
    """From a model/ folder, or from the run folder that holds one; local or on S3."""
    root = uris.resolve(location)
    folders = (root, uris.join(root, "model"))
    folder = next((f for f in folders if uris.find_file(f, CARD)), None)
    if folder is None:
        raise GeosemiError(
            f"{root} holds no {CARD}. Give the folder of a finished run, or its model/."
        )
    card = ModelCard.read(uris.join(folder, CARD))
    network, weights = Segmenter(card.network), uris.join(folder, WEIGHTS)
    try:
        network.load_state_dict(safetensors.torch.load(uris.read_bytes(weights)))
    except (SafetensorError, RuntimeError) as error:
        raise GeosemiError(
            f"{weights} is damaged, or does not belong with {CARD}. Copy the model again."
        ) from error
    return Model(card, network.eval())
