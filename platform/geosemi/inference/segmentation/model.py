"""A saved segmenter, complete in weights.safetensors and model.json."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import PositiveFloat, model_validator
from torch import nn

from datasets_ingest.errors import GeosemiError, warn, warn_all
from datasets_ingest.rasters.borders import at_the_edge, is_blank
from datasets_ingest.rasters.validity import valid_in_array
from datasets_ingest.schema.bands import is_unnamed, match_bands
from datasets_ingest.schema.geometry import Box
from datasets_ingest.schema.legend import Legend
from datasets_ingest.schema.manifest import Bands, KnownBy
from datasets_ingest.storage import uris
from datasets_ingest.storage.documents import Document
from geosemi.inference.arrays import as_array, as_map, is_xarray
from geosemi.inference.input_checks import Check
from geosemi.inference.model_files import CARD, save_weights
from geosemi.inference.segmentation.applicability import Applicability
from geosemi.inference.segmentation.controls import Control
from geosemi.inference.segmentation.footprints import (
    Footprint,
    Footprints,
    exact_footprints,
    footprints_file,
    identity_of,
)
from geosemi.inference.segmentation.precision_check import (
    LEAST_AGREEMENT,
    WINDOWS,
    Sample,
    agreement,
    sample_windows,
)
from geosemi.inference.segmentation.sliding_window import (
    PredictConfig,
    SlidingWindows,
    array_reader,
)
from geosemi.inference.spectra import Spectra, thinned
from geosemi.nets.ensemble import EnsembleSpec
from geosemi.nets.inputs import Normaliser
from geosemi.nets.prediction import is_approximate
from geosemi.nets.segmenter import NetworkSpec


class ModelCard(Document):
    FORMAT: ClassVar[str] = "geosemi-model"
    VERSION: ClassVar[int] = 7
    OLDEST: ClassVar[int] = 3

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

    spectra: Spectra | None = None
    controls: tuple[Control, ...] = ()
    samples: tuple[str, ...] = ()  # the ids of the probability samples that it learnt from
    known_by: KnownBy | None = None  # what its labels said of their classes

    @model_validator(mode="after")
    def _names_its_network(self) -> Self:
        if bool(self.network) != (not self.ensemble or "network" in self.ensemble.weights):
            raise ValueError("`network` does not go with `ensemble`")
        return self

    @property
    def nodata(self) -> int:
        return self.legend.nodata

    def find_bands(
        self,
        source: str,
        names: Sequence[str],
        chosen: str | None = None,
        allow_mismatch: bool | None = None,
        on_warning: Callable[[str], None] = warn,
    ) -> list[int]:
        """Find the model's bands among `names`, or raise. `chosen` is what --bands says."""
        among = self.data_bands or self.bands.names
        return match_bands(
            source, names, self.bands.names, among, chosen, allow_mismatch, on_warning
        )

    def shared(self) -> Self:
        """Return the card without the places of the labels."""
        return self.model_copy(update={"footprints": tuple(f.blurred() for f in self.footprints)})

    def identity(self) -> str:
        return identity_of(
            self.model_dump(include={"data_fingerprint", "method", "step", "footprints"})
        )


@dataclass(frozen=True)
class Model:
    """A saved segmentation model.

    Attributes:
        card: The fields of `model.json`, such as `legend` and `bands`.
        network: The PyTorch module.
    """

    card: ModelCard
    network: nn.Module
    location: str = ""  # of its folder, if it was loaded

    def save(self, uri: str) -> None:
        save_weights(self.network, uri)
        if (shared := self.card.shared()) != self.card:
            exact = Footprints(model=shared.identity(), footprints=self.card.footprints)
            exact.write(footprints_file(uri))
        shared.write(uris.join(uri, CARD))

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

    def checked(
        self, config: PredictConfig, device: torch.device, threads: int, samples: Sequence[Sample]
    ) -> tuple[PredictConfig, float]:
        """Return the config, in float32 if its default precision maps the samples otherwise."""
        if config.precision != "auto" or not is_approximate(self.network, "auto", device):
            return config, 1
        exact = config.model_copy(update={"precision": "float32"})
        pair = (self.sliding(c.model_copy(update={"tta": False}), device) for c in (config, exact))
        share = agreement(next(pair), next(pair), samples, threads)
        return config if share >= LEAST_AGREEMENT else exact, share

    def probabilities(self, pixels: Any, *, allow_mismatch: bool = False) -> Any:
        """Compute each class's calibrated probability, with sliding windows on the CPU.

        Args:
            pixels: An array (bands, H, W), as for `predict`.
            allow_mismatch: Map values that are unlike the training imagery, with a warning.

        Returns:
            Probabilities (classes, H, W) in the order of `card.legend.names`. Nodata gets NaN.
            For an xarray object, they are a DataArray with its coordinates.
        """
        windows, data, valid = self._prepare(pixels, allow_mismatch)
        whole = Box(0, 0, *valid.shape)
        found = np.empty((len(self.card.legend.classes), *valid.shape), np.float32)
        for piece in windows.pieces(whole, array_reader(data, valid), probabilities=True):
            found[:, *piece.box.within(whole)] = piece.probabilities
        return self._like(pixels, found, np.nan)

    def predict(self, pixels: Any, *, allow_mismatch: bool = False) -> Any:
        """Map an array with sliding windows, on the CPU.

        Args:
            pixels: An array (bands, H, W) in the model's units. An xarray's bands are matched by
                name. Nodata is found by the same rule as in files; a masked array's `fill_value`
                is its nodata tag.
            allow_mismatch: Map values that are unlike the training imagery, with a warning.

        Returns:
            Class values (H, W), with `card.nodata` where the pixels are nodata. For an xarray
            object, they are a DataArray with its coordinates.
        """
        windows, data, valid = self._prepare(pixels, allow_mismatch)
        values = self.card.legend.value_table()[windows.classes(data, valid)]
        return self._like(pixels, values, self.card.nodata)

    def _like(self, given: Any, values: NDArray[Any], nodata: float) -> Any:
        classes = {each.value: each.name for each in self.card.legend.classes}
        return as_map(values, given, classes, nodata) if is_xarray(given) else values

    def _prepare(self, pixels: Any, allow_mismatch: bool) -> tuple[SlidingWindows, Any, Any]:
        pixels, names = as_array(pixels, layout := "(bands, height, width)")
        if pixels.ndim != 3:
            raise GeosemiError(f"The array has shape {pixels.shape}. Give {layout}.")
        card, check = self.card, Check("The array", allow_mismatch)
        data = np.ma.getdata(pixels)[card.find_bands(check.source, names, None, allow_mismatch)]
        valid = valid_in_array(pixels)
        valid &= ~at_the_edge(is_blank(data), data.dtype) | np.ma.is_masked(pixels)
        by_position = any(map(is_unnamed, (*names, *card.bands.names)))
        warn_all(
            check.values(thinned(data, valid), card.bands, card.spectra, by_position=by_position)
            + check.dtype(data.dtype.name, card.bands.dtype)
        )
        samples = [*sample_windows(Box(0, 0, *valid.shape), array_reader(data, valid), WINDOWS)]
        config, _ = self.checked(PredictConfig(), cpu := torch.device("cpu"), 1, samples)
        return self.sliding(config, cpu), data, valid


def read_card(folder: str) -> ModelCard:
    """Read a model's card, with its exact footprints if they lie beside its folder."""
    card = ModelCard.read(uris.join(folder, CARD))
    if not all(footprint.is_exact for footprint in card.footprints):
        exact = exact_footprints(folder, card.identity())
        return card.model_copy(update={"footprints": exact or card.footprints})
    return card
