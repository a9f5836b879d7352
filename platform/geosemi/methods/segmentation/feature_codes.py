"""A frozen encoder's features of much imagery, quantised to one byte for each 4 x 4 pixels."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn import functional

from datasets_ingest.schema.legend import MAX_CLASSES, NODATA, UNLABELLED
from datasets_ingest.schema.manifest import digest
from geosemi.methods.base import Run, State
from geosemi.methods.data import Data, Pass, Window
from geosemi.methods.segmentation.quick.features import Projection
from geosemi.nets.blocks import resize
from geosemi.nets.feature_cache import identity_of
from geosemi.nets.probe import Probe
from geosemi.samples import WINDOW, PseudoLabels

_STRIDE, _COMPONENTS = 4, 64
_CODEBOOK_CELLS = 30_000  # that it is fitted to


class WindowFeatures(nn.Module):
    """Gives the features (B, D, h, w) of windows of any size, in parts of a probe's usual size."""

    def __init__(self, probe: Probe) -> None:
        super().__init__()
        self.probe = probe

    def forward(self, image: Tensor) -> Tensor:
        down, across = (-(-side // WINDOW) for side in image.shape[-2:])
        rows = (strip.tensor_split(across, -1) for strip in image.tensor_split(down, -2))
        return torch.cat([torch.cat([*map(self.probe.features, row)], -1) for row in rows], -2)


class FeatureCodes(NamedTuple):
    """The stage that encodes a sample of the unlabelled imagery. Every seed has the same."""

    probe: Probe
    data: Data
    megapixels: float

    def _choose(self, megapixels: float, side: int) -> Pass:
        choose = partial(replace(self.data, seed=0).windows, megapixels=megapixels, side=side)
        return found if (found := choose("unlabeled")).windows else choose("labeled")

    @property
    def _windows(self) -> Pass:
        return self._choose(self.megapixels, self.data.pool_side)

    @property
    def stage(self) -> str:
        """Its name tells it from that of a sweep's trial with other settings."""
        windows = self._windows
        encoder = self.probe.spec, identity_of(self.probe.encoder)
        return f"features-{digest(repr((windows.windows, windows.bands, encoder)))[:8]}"

    def compute(self, run: Run) -> State:
        features = WindowFeatures(self.probe)
        some = self._choose(min(self.megapixels, 8 + self.megapixels / 16), WINDOW)
        rows = torch.cat(run.map("Sample features", some, features, _some_cells))
        # On a worker, since the driver's threads, and so its sums, depend on how it was started.
        project, codebook = run.on_device("Cluster", partial(_fit_codebook, rows))
        work = partial(_nearest_codes, project, codebook)
        codes = run.map("Encode", self._windows, features, work)
        return {"codes": codes, "codebook": codebook}

    def load(self, run: Run) -> PseudoLabels:
        saved = run.cached(self.stage, partial(self.compute, run))
        codes, codebook = [each.numpy() for each in saved["codes"]], saved["codebook"].numpy()
        return PseudoLabels(self._windows.windows, codes, _STRIDE, codebook)


def kmeans(
    rows: NDArray[Any], count: int, weights: NDArray[Any] | None = None, tries: int = 1
) -> tuple[NDArray[np.float32], NDArray[Any]]:
    """Return at most `count` centres, and each row's."""
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning
    from threadpoolctl import threadpool_limits

    model = KMeans(min(count, len(rows)), n_init=tries, max_iter=50, random_state=0)
    # One thread fixes the order of its sums. Plain imagery has fewer distinct rows than centres.
    with (
        threadpool_limits(1),
        warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
    ):
        model.fit(rows, sample_weight=weights)
    return model.cluster_centers_, model.labels_


def merged(pool: PseudoLabels, clusters: int) -> PseudoLabels:
    """Merge the codes into fewer clusters, by k-means on the codebook."""
    assert pool.codebook is not None
    centres, members = kmeans(pool.codebook, clusters, 1 + pool.counts(len(pool.codebook)), 4)
    table = np.full(NODATA, UNLABELLED, np.uint8)
    table[: len(members)] = members
    return pool._replace(labels=[table[each] for each in pool.labels], codebook=centres)


def _fit_codebook(rows: Tensor, _: torch.device) -> tuple[Projection, Tensor]:
    project = Projection.of(rows, _COMPONENTS)
    return project, torch.from_numpy(kmeans(_unit(project, rows).numpy(), MAX_CLASSES)[0])


def _unit(project: Projection, rows: Tensor) -> Tensor:
    """Return the leading components of rows (..., D), with a length of 1."""
    with torch.autocast(rows.device.type, enabled=False):
        project = Projection(*(part.to(rows.device) for part in project))
        return functional.normalize(project(rows).float(), dim=-1)


def _is_valid(window: Window, grid: list[int]) -> Tensor:
    return functional.adaptive_max_pool2d((window.target != NODATA)[None].float(), grid)[0] > 0


def _some_cells(features: Tensor, window: Window) -> Tensor:
    rows = features.movedim(0, -1)[_is_valid(window, [*features.shape[1:]])]
    return window.share_of(rows, _CODEBOOK_CELLS).bfloat16().cpu()


def _nearest_codes(
    project: Projection, codebook: Tensor, features: Tensor, window: Window
) -> Tensor:
    grid = [-(-side // _STRIDE) for side in window.target.shape]
    cells = resize(_unit(project, features.movedim(0, -1)).movedim(-1, 0)[None], grid)[0]
    with torch.autocast(cells.device.type, enabled=False):
        codes = torch.cdist(cells.flatten(1).T, codebook.to(cells.device)).argmin(dim=1).view(grid)
    return codes.byte().masked_fill(~_is_valid(window, grid), UNLABELLED).cpu()
