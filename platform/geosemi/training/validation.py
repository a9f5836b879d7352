"""Scoring fixed validation samples during training, shared between the workers."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from datasets_ingest.schema.legend import NODATA, Legend
from geosemi.methods.backend import TorchBackend
from geosemi.metrics.segmentation import count_confusion, score
from geosemi.nets.blocks import evaluating
from geosemi.nets.classifier import Classifier
from geosemi.nets.inputs import Normaliser
from geosemi.samples import Windows
from geosemi.training.batches import upload

_TIE_BREAK = 1e-9


class Validation(NamedTuple):
    score: float  # the highest is the saved model
    values: dict[str, float]


@dataclass(frozen=True)
class _Validator:
    batches: list[Windows]  # this worker's share, which may be empty
    legend: Legend
    normalise: Normaliser
    backend: TorchBackend

    def _inputs(self) -> Iterator[tuple[Tensor, Tensor]]:
        for windows in self.batches:
            pixels, target, _ = upload(windows, self.backend.device)
            yield self.normalise(pixels, target != NODATA), target

    @contextmanager
    def _scoring(self, network: nn.Module) -> Iterator[None]:
        self.backend.share_buffers(network)
        with evaluating(network), torch.no_grad(), self.backend.autocast():
            yield


class WindowValidator(_Validator):
    def __call__(self, network: nn.Module) -> Validation:
        classes = len(self.legend.classes)
        confusion = np.zeros((classes, classes), np.int64)
        with self._scoring(network):
            for image, target in self._inputs():
                predicted = network(image).argmax(dim=1).to(torch.uint8).cpu().numpy()
                confusion += count_confusion(target.cpu().numpy(), predicted, classes)
        total = self.backend.sum(torch.from_numpy(confusion)).cpu().numpy()
        if not total.any():  # a final fit on all labels
            return Validation(0, {})
        scores = score(total, self.legend)
        values = {"val_windows/oa": scores.oa, "val_windows/miou": scores.miou}
        return Validation(scores.miou, values)


class PatchValidator(_Validator):
    """Ranks by accuracy, then by cross-entropy, unless the network has an objective of its own."""

    def __call__(self, network: nn.Module) -> Validation:
        assert isinstance(network, Classifier)
        sums = torch.zeros(4, dtype=torch.float64, device=self.backend.device)
        with self._scoring(network):
            for image, target in self._inputs():
                levels, labels = network.encode(network.as_trained(image)), target.flatten().long()
                logits = network.decide(network.pool(levels))
                sums[0] += len(labels)
                sums[1] += (logits.argmax(dim=1) == labels).sum()
                sums[2] += functional.cross_entropy(logits, labels, reduction="sum")
                if network.objective:
                    sums[3] += network.density_score(image, levels, logits).sum()
        sums = self.backend.sum(sums)
        if not sums[0]:  # a final fit on all labels
            return Validation(0, {})
        accuracy, loss, bound = (sums[1:] / sums[0]).tolist()
        values = {"val_patches/oa": accuracy, "val_patches/cross_entropy": loss}
        if network.objective:
            return Validation(bound, values | {f"val_patches/{network.objective}": bound})
        return Validation(accuracy - _TIE_BREAK * loss, values)
