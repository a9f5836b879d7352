"""Scores a module on some validation pixels, and chooses an ensemble's weights from those."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from datasets_ingest.schema.legend import UNLABELLED
from geosemi.methods.base import Run
from geosemi.methods.data import Data, Window
from geosemi.metrics.segmentation import Confusion, count_confusion, mean_iou

_PIXELS = 200_000
_BLOCK = 32  # labels this close together count as one observation
FEWEST_BLOCKS = 60
_WEIGHTS = (0, 0.5, 1, 2, 4, 8)
_LEAST_GAIN = {"probe": 0.005, "forest": 0.002}  # in mIoU, for which a member is worth its time


def predict_held_out(
    module: nn.Module, data: Data, run: Run, megapixels: float | None = None
) -> dict[str, Any]:
    """Return the `log_p` (N, K) and `labels` of the same N pixels for every module, and the number
    of `blocks` of ground that have labels.
    """
    found = run.map("Validate", data.windows("val", megapixels), module, _on_window)
    log_p, labels, blocks = zip(*found, strict=True)
    return {"log_p": torch.cat(log_p), "labels": torch.cat(labels), "blocks": sum(blocks)}


def _on_window(logits: Tensor, window: Window) -> tuple[Tensor, Tensor, int]:
    labelled = window.target < UNLABELLED
    places = window.share_of(labelled.flatten().nonzero()[:, 0], _PIXELS)
    log_p = logits.flatten(1).T[places].float().log_softmax(dim=1)
    blocks = functional.max_pool2d(labelled[None].float(), _BLOCK, ceil_mode=True).sum()
    return log_p.half().cpu(), window.target.flatten()[places].cpu(), int(blocks)


def confusion_of(log_p: Tensor, labels: Tensor) -> Confusion:
    return count_confusion(labels.numpy(), log_p.argmax(dim=1).byte().numpy(), log_p.shape[1])


def choose_weights(
    log_p: Mapping[str, Tensor], labels: Tensor, given: Mapping[str, float]
) -> dict[str, float]:
    """Search a grid for the members' weights with the best mIoU, keeping those that are `given`."""
    options = [(given[name],) if name in given else _WEIGHTS for name in log_p]
    exact = {name: values.float() for name, values in log_p.items()}

    def merit(weights: dict[str, float]) -> float:
        combined = torch.stack([weight * exact[name] for name, weight in weights.items()]).sum(0)
        cost = sum(_LEAST_GAIN.get(name, 0) for name, weight in weights.items() if weight)
        return mean_iou(confusion_of(combined, labels)) - cost

    return max((dict(zip(log_p, point, strict=True)) for point in product(*options)), key=merit)
