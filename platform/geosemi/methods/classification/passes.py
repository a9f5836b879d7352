"""A classifier's work on the chunks of a pass over patches."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from geosemi.methods.base import Run
from geosemi.methods.data import Data, Pass, Window
from geosemi.nets.classifier import Classifier

BATCH = {"cpu": 64, "cuda": 256}


def in_batches(compute: Callable[[Tensor], Sequence[Tensor]], image: Tensor) -> list[Tensor]:
    """Compute several outputs of a chunk, and gather each in float32 on the CPU."""
    batches = image.split(BATCH[image.device.type])
    parts = [[output.float().cpu() for output in compute(batch)] for batch in batches]
    return [torch.cat(outputs) for outputs in zip(*parts, strict=True)]


def embed(network: Classifier, patches: Pass, run: Run) -> tuple[Tensor, Tensor]:
    """Return the pooled features (N, D) of the patches, and their targets (N,)."""
    features, targets = zip(*run.map("Embed", patches, network, _features), strict=True)
    return torch.cat(features), torch.cat(targets)


def _features(network: Classifier, window: Window) -> tuple[Tensor, Tensor]:
    (features,) = in_batches(lambda image: [network.pool(network.encode(image))], window.image)
    return features, window.target.flatten().long().cpu()


def validate(network: Classifier, data: Data, run: Run) -> dict[str, float]:
    found = run.map("Validate", data.windows("val"), network, _logits)
    logits, labels = map(torch.cat, zip(*found, strict=True))
    return {
        "val_patches/oa": int((logits.argmax(dim=1) == labels).sum()) / len(labels),
        "val_patches/cross_entropy": float(functional.cross_entropy(logits, labels)),
    }


def _logits(network: Classifier, window: Window) -> tuple[Tensor, Tensor]:
    (logits,) = in_batches(lambda image: [network(network.as_trained(image))], window.image)
    return logits, window.target.flatten().long().cpu()
