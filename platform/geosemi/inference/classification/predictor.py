"""Runs a classifier on a device, from raw patches to arrays."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from datasets_ingest.batching import batched
from geosemi.inference.classification.card import ClassifierCard
from geosemi.methods.classification.passes import BATCH
from geosemi.metrics.distributions import neighbour_similarity
from geosemi.nets.blocks import on_device, seeded
from geosemi.nets.classifier import Classifier
from geosemi.nets.generative import Density
from geosemi.nets.inputs import Normaliser, to_tensor
from geosemi.nets.precision import autocast, choose_dtype
from geosemi.settings import PredictorConfig

# `logits`, and the OOD scores of docs/how-to/classification.md, which are higher if familiar.
Outputs = dict[str, NDArray[np.float32]]
FEATURES, SIMILARITY, COLOUR = "features", "feature_similarity", "colour"


class ScoringConfig(PredictorConfig):
    HELP_GROUP = "Prediction"

    calibrate: bool = False
    """Apply temperature scaling, fitted to the validation patches."""


def join(parts: Iterable[Outputs]) -> Outputs:
    filled = [part for part in parts if part]
    return {key: np.concatenate([p[key] for p in filled]) for key in (filled[0] if filled else ())}


class Predictor:
    def __init__(
        self,
        card: ClassifierCard,
        network: Classifier,
        config: PredictorConfig,
        device: torch.device,
        train_features: NDArray[np.float32] | None = None,  # the features of training patches
    ) -> None:
        self.card, self.device, self._train_features = card, device, train_features
        self._network: Any = on_device(network, device).eval()
        self._normalise = Normaliser(card.bands.scaling, device)
        self._tta = card.tta if config.tta is None else config.tta
        self._dtype = choose_dtype(config.precision, device)

    def _input(self, pixels: NDArray[Any]) -> Tensor:
        return self._normalise(to_tensor(np.array(pixels, np.float32), self.device))

    def _batches(self, pixels: NDArray[Any]) -> Iterable[Tensor]:
        return map(self._input, batched(pixels, BATCH[self.device.type]))

    def _output(self, image: Tensor) -> NDArray[np.float32]:
        return self._normalise.undo(image).cpu().numpy()

    @torch.no_grad()
    def predict(self, pixels: NDArray[Any], with_ood_scores: bool = False) -> Outputs:
        """Return the logits and scores of raw patches.

        `with_ood_scores` adds those that only `ood` needs. Without training features to compare
        with, it returns the patches' own features.
        """
        with autocast(self._dtype, self.device):
            found = join(self._predict(image, with_ood_scores) for image in self._batches(pixels))
        if FEATURES in found and self._train_features is not None:
            found[SIMILARITY] = neighbour_similarity(found.pop(FEATURES), self._train_features)
        return found

    def _predict(self, image: Tensor, with_ood_scores: bool) -> Outputs:
        network = self._network
        image = network.as_trained(image)
        scores = network.ood_scores(image) if with_ood_scores else {}
        levels = network.encode(image)
        logits = network.decide(features := network.pool(levels))
        if with_ood_scores:
            scores[FEATURES] = network.brief(features)
            scores[COLOUR] = image.mean(dim=(2, 3))
        density = network.density_score(image, levels, logits)
        scores["log_p" if isinstance(network, Density) else "log_sum_exp"] = density
        scores["max_softmax"] = logits.softmax(dim=1).amax(dim=1)
        if self._tta:
            views = [view.rot90(k, (2, 3)) for view in (image, image.mT) for k in range(4)]
            logits = torch.stack([logits, *map(network, views[1:])]).mean(dim=0)
        return {key: value.cpu().numpy() for key, value in ({"logits": logits} | scores).items()}

    @torch.no_grad()
    def sample(
        self, count: int, label: int | None, steps: int | None, seed: int
    ) -> NDArray[np.float32]:
        with seeded(seed, self.device), autocast(self._dtype, self.device):
            return self._output(self._network.sample(count, label, steps).clamp(-1, 1))

    @property
    def has_textures(self) -> bool:
        """Whether `fill` begins with the conditional mean of a Gaussian texture."""
        return bool(getattr(self._network, "textures", None))

    @torch.no_grad()
    def fill(
        self, pixels: NDArray[Any], missing: NDArray[Any], steps: int | None
    ) -> NDArray[np.float32]:
        """Inpaint patches.

        `pixels` (B, C, H, W) hold a first guess where `missing` (B, H, W) is above 0.
        """
        free = to_tensor(np.array(missing[:, None], np.float32), self.device)
        with autocast(self._dtype, self.device):
            return self._output(self._network.fill(self._input(pixels), free, steps))
