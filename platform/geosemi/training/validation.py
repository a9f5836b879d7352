"""Scoring fixed validation windows during training, shared between the workers."""

import numpy as np
import torch

from datasets_ingest.classes import NODATA, Legend
from geosemi.feed.reader import Windows
from geosemi.metrics.segmentation import Scores, count_confusion, score
from geosemi.nets.inputs import Normaliser
from geosemi.nets.segmenter import Segmenter
from geosemi.training.backend import TorchBackend
from geosemi.training.batches import upload


class Validator:
    def __init__(
        self, batches: list[Windows], legend: Legend, normalise: Normaliser, backend: TorchBackend
    ) -> None:
        """`batches` is this worker's share, and may be empty."""
        self._batches, self._legend = batches, legend
        self._normalise, self._backend = normalise, backend

    @torch.no_grad()
    def __call__(self, network: Segmenter) -> Scores:
        backend, classes = self._backend, len(self._legend.classes)
        backend.share_buffers(network)
        confusion = np.zeros((classes, classes), np.int64)
        was_training = network.training
        network.eval()
        for windows in self._batches:
            pixels, target, _ = upload(windows, backend.device)
            image = self._normalise(pixels, target != NODATA)
            with backend.autocast():
                logits = network(image)
            predicted = logits.argmax(dim=1).to(torch.uint8).cpu().numpy()
            confusion += count_confusion(windows.target, predicted, classes)
        network.train(was_training)
        return score(backend.sum(torch.from_numpy(confusion)).cpu().numpy(), self._legend)
