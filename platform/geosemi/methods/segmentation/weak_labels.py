"""Corrects an existing map by the real labels, so that any method can learn from both."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from datasets_ingest.schema.legend import NODATA, UNLABELLED
from geosemi.methods.base import Run
from geosemi.methods.data import Data, Pass, Window
from geosemi.methods.heads import BALANCE, fit_linear
from geosemi.methods.segmentation.forest import ForestSettings, fit_forest

_COARSE = 3  # the least cell that is sharpened
_PIXELS, _PENALTY = 30_000, 0.001  # of the classifier that sharpens
_BLOCK = 16  # a polygon or a mask counts as one observation in a block of this side
_TRUST = 2  # observations that the map counts as, for each of its classes
_SHARPNESS = 2  # a forest's probabilities are too modest
_FEWEST, _LEAST_SHARE = 3, 0.25


class WeakLabels(NamedTuple):
    labels: Tensor  # (H, W): a class index, or UNLABELLED
    cell: int  # the side of the map's pixels, in those of the image


class Observations(NamedTuple):
    """The real labels at which the map has a class."""

    real: Tensor  # (N,)
    weak: Tensor
    around: Tensor  # (N, K): the map's classes within half a cell

    @property
    def agreement(self) -> float:
        return float((self.real == self.weak).float().mean())

    @property
    def chance(self) -> float:
        """The agreement of a map with the same shares that says nothing."""
        count = partial(torch.bincount, minlength=self.around.shape[1])
        return float((count(self.real) * count(self.weak)).sum()) / len(self.real) ** 2

    def corrections(self) -> Tensor:
        """Return (K, K): the share of each weak class that is of each real one.

        A coarse border explains a label of the class beside it (by expectation-maximisation).
        Only what the map gets wrong consistently stays off the diagonal.
        """
        own = torch.eye(classes := self.around.shape[1])
        shares, real = 0.9 * own + 0.1 / classes, functional.one_hot(self.real, classes).float()
        for _ in range(30):
            counts = functional.normalize(self.around * shares.T[self.real], p=1).T @ real
            shares = functional.normalize(counts + _TRUST * own + 0.02, p=1)
        is_most_of_the_class = counts > (3 * counts.diagonal()).clamp(min=1.5)
        is_common = counts > (_LEAST_SHARE * counts.sum(1, keepdim=True)).clamp(min=_FEWEST - 0.5)
        return shares * (is_most_of_the_class | is_common | own.bool())


def sharpen(windows: Pass, weak: Sequence[WeakLabels], classes: int, run: Run) -> list[WeakLabels]:
    """Move a coarse map's borders to where the colours change, by up to a third of its cell."""
    if max(each.cell for each in weak) < _COARSE:
        return list(weak)
    found = run.map("Sample the map", windows, nn.Identity(), partial(_some_pixels, weak))
    pixels, labels = map(torch.cat, zip(*found, strict=True))
    if not len(labels):  # it covers only nodata
        return list(weak)
    shares = functional.one_hot(labels, classes).float()
    weight, bias = run.on_device("Fit", lambda _: fit_linear(pixels, shares, _PENALTY))
    bias -= (1 - BALANCE) * (shares.mean(dim=0) + 1e-4).log()  # the map around is the prior
    return run.map("Sharpen", windows, nn.Identity(), partial(_sharpen, weak, weight, bias))


def observe(labelled: Pass, weak: Sequence[WeakLabels], classes: int, run: Run) -> Observations:
    found = run.map("Compare", labelled, nn.Identity(), partial(_observe, weak, classes))
    return Observations(*map(torch.cat, zip(*found, strict=True)))


def reconcile(
    windows: Pass, weak: Sequence[WeakLabels], corrections: Tensor, data: Data, run: Run
) -> list[Tensor]:
    """Return each window's labels: the real ones, and elsewhere the corrected map's."""
    judge: nn.Module = nn.Identity()
    if corrections.count_nonzero() > len(corrections):
        judge = fit_forest(ForestSettings(), data, run, "weak-labels-forest")
    # What the forest still has of the labels' shares is no evidence.
    prior = (1 - BALANCE) * torch.tensor(data.class_counts).add(1).log()
    scores = corrections.log() / _SHARPNESS - prior
    return run.map("Correct", windows, judge, partial(_reconcile, weak, scores))


def _near(planes: Tensor, reach: int) -> Tensor:
    """Return the sums of (C, H, W) within `reach` pixels."""
    for shape in ((2 * reach + 1, 1), (1, 2 * reach + 1)):
        padding = (shape[0] // 2, shape[1] // 2)
        planes = functional.avg_pool2d(planes.float(), shape, 1, padding, divisor_override=1)
    return planes


def _classes_near(labels: Tensor, classes: int, reach: int) -> Tensor:
    return _near(labels == torch.arange(classes).view(-1, 1, 1), reach)


def _some_pixels(
    weak: Sequence[WeakLabels], image: Tensor, window: Window
) -> tuple[Tensor, Tensor]:
    labels = weak[window.number].labels
    places = ((labels < UNLABELLED) & (window.target != NODATA).cpu()).nonzero()
    places = window.share_of(places, _PIXELS)
    return image.cpu()[:, *places.T].T.float(), labels[*places.T].long()


def _sharpen(
    weak: Sequence[WeakLabels], weight: Tensor, bias: Tensor, image: Tensor, window: Window
) -> WeakLabels:
    labels, cell = weak[window.number]
    with torch.autocast("cpu", enabled=False):
        logits = functional.linear(image.cpu().movedim(0, -1), weight, bias).movedim(-1, 0)
    _, best = (_classes_near(labels, len(bias), round(cell / 3)).log() + logits).max(dim=0)
    return WeakLabels(torch.where(labels < UNLABELLED, best.byte(), labels), cell)


def _observe(
    weak: Sequence[WeakLabels], classes: int, _: Tensor, window: Window
) -> tuple[Tensor, Tensor, Tensor]:
    (labels, cell), target = weak[window.number], window.target.cpu()
    has_both = (target < UNLABELLED) & (labels < UNLABELLED)
    others = (has_both & ~(is_point := window.points().cpu())).nonzero()
    others = others[window.uniforms(len(others)).argsort().cpu()]
    keys = torch.cat([others // _BLOCK, target[*others.T, None]], dim=1)
    firsts = np.unique(keys.numpy(), axis=0, return_index=True)[1]
    rows, columns = torch.cat([(has_both & is_point).nonzero(), others[firsts]]).T
    around = _classes_near(labels, classes, cell // 2)[:, rows, columns].T
    return target[rows, columns].long(), labels[rows, columns].long(), around


def _reconcile(
    weak: Sequence[WeakLabels], scores: Tensor, logits: Tensor, window: Window
) -> Tensor:
    (labels, cell), real = weak[window.number], window.target.cpu()
    has_class, is_real = labels < UNLABELLED, real < UNLABELLED
    if scores.isfinite().sum() > len(scores):
        evidence = logits.float().cpu().movedim(0, -1)[has_class]
        best = (scores[labels[has_class].long()] + evidence).argmax(dim=1)
        labels = labels.masked_scatter(has_class, best.byte())
    is_disputed = _near((is_real & has_class & (real != labels))[None], cell)[0] > 0
    return torch.where(
        is_real, real, labels.masked_fill(is_disputed | (real == NODATA), UNLABELLED)
    )
