"""A saved classifier: model.json, its weights, and how it scored its own data."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import safetensors.numpy
import torch
from numpy.typing import NDArray

from datasets_ingest.errors import GeosemiError, warn_all
from datasets_ingest.rasters.validity import valid_in_array
from datasets_ingest.storage import uris
from geosemi.inference.arrays import as_array
from geosemi.inference.classification.card import ClassifierCard
from geosemi.inference.classification.inputs import BandConfig, Preprocessor
from geosemi.inference.classification.predictor import Predictor
from geosemi.inference.input_checks import Check
from geosemi.inference.model_files import CARD, load_weights, model_file, save_weights
from geosemi.inference.spectra import thinned
from geosemi.methods.classification.networks import make_classifier
from geosemi.metrics.classification import Floats, softmax
from geosemi.nets.classifier import Classifier
from geosemi.settings import PredictorConfig

REFERENCE = "reference.safetensors"


@dataclass(frozen=True)
class ClassifierModel:
    """A saved classifier of patches.

    Attributes:
        card: The fields of `model.json`, such as `legend` and `bands`.
        network: The PyTorch module.
    """

    card: ClassifierCard
    network: Classifier
    # For `ood`: features, train/SCORE and val/SCORE. For `evaluate`: checksums/labelled and /val.
    reference: dict[str, NDArray[Any]]

    def save(self, folder: str) -> None:
        save_weights(self.network, folder)
        uris.write_bytes(uris.join(folder, REFERENCE), safetensors.numpy.save(self.reference))
        self.card.write(uris.join(folder, CARD))

    @classmethod
    def load(cls, folder: str) -> Self:
        card = ClassifierCard.read(uris.join(folder, CARD))
        network = make_classifier(card.network)
        load_weights(network, folder)
        with model_file(folder, REFERENCE) as content:
            return cls(card, network, safetensors.numpy.load(content))

    def scores(self, split: str) -> dict[str, NDArray[Any]]:
        """Return the OOD scores of some `train` patches, or of the `val` patches."""
        pairs = ((key.partition("/"), values) for key, values in sorted(self.reference.items()))
        return {score: values for (prefix, _, score), values in pairs if prefix == split}

    def probabilities(self, pixels: Any, *, allow_mismatch: bool = False) -> Floats:
        """Compute the class probabilities of patches, on the CPU.

        Args:
            pixels: An array (N, bands, H, W) in the model's units. The patches may have any size,
                and N may be left out. An xarray's bands are matched by name.
            allow_mismatch: Take values on another scale than the model's, with a warning.

        Returns:
            Probabilities (N, classes) in the order of `card.legend.names`. A patch with no valid
            pixel gets NaN.
        """
        pixels, names = as_array(pixels, layout := "(patches, bands, height, width)")
        if pixels.ndim > 4:
            raise GeosemiError(f"The array has shape {pixels.shape}. Give {layout}.")
        is_one, pixels = pixels.ndim == 3, pixels[None] if pixels.ndim == 3 else pixels
        card, check = self.card, Check("The array", allow_mismatch)
        config = BandConfig(allow_mismatch=allow_mismatch)
        preprocessor = Preprocessor.of(card, config, check.source, names, card.data.dtype)
        data, valid = np.ma.getdata(pixels), valid_in_array(pixels.swapaxes(0, 1))
        sample = thinned(np.concatenate(data, axis=1), np.concatenate(valid)) if len(data) else None
        warn_all([] if sample is None else preprocessor.check_values(check, sample))
        warn_all(preprocessor.warnings(check.source, data.dtype.name))
        result = np.full((len(data), card.network.classes), np.nan)
        if len(usable := np.flatnonzero(valid.any(axis=(1, 2)))):
            patches = np.stack([preprocessor.patch(data[i], valid[i]) for i in usable])
            predictor = Predictor(card, self.network, PredictorConfig(), torch.device("cpu"))
            result[usable] = softmax(predictor.predict(patches)["logits"], card.temperature)
        return np.asarray(result[0]) if is_one else result

    def predict(self, pixels: Any, *, allow_mismatch: bool = False) -> NDArray[Any]:
        """Classify patches, on the CPU.

        Args:
            pixels: An array (N, bands, H, W) in the model's units. The patches may have any size,
                and N may be left out. An xarray's bands are matched by name.
            allow_mismatch: Take values on another scale than the model's, with a warning.

        Returns:
            The value (N,) of each patch's most probable class, or `card.legend.nodata`.
        """
        probabilities = self.probabilities(pixels, allow_mismatch=allow_mismatch)
        table = self.card.legend.value_table()
        known = ~np.isnan(probabilities[..., 0])
        return np.asarray(table[np.where(known, probabilities.argmax(axis=-1), -1)])
