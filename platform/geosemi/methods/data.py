"""The data, as a method sees it. A store of scenes, one of patches, or arrays can serve it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from datasets_ingest.schema.legend import UNLABELLED, Legend
from datasets_ingest.schema.manifest import Bands
from geosemi.nets.inputs import Normaliser
from geosemi.samples import WINDOW, PseudoLabels, SampleSource, Windows

Split = Literal["labeled", "unlabeled", "val"]


class Window(NamedTuple):
    """A part of a pass, on a worker's device: one window of a scene, or a chunk of patches."""

    image: Tensor  # (1, C, H, W), or (patches, C, H, W), normalised
    target: Tensor  # (H, W), or (patches, 1, 1): a class index, UNLABELLED or NODATA
    seed: int
    of: int  # windows in the pass
    number: int = 0  # its place among them

    def uniforms(self, count: int) -> Tensor:
        generator = torch.Generator().manual_seed(self.seed)
        return torch.rand(count, generator=generator).to(self.image.device)

    def share_of(self, rows: Tensor, total: int) -> Tensor:
        """Draw this window's even share of the `total` rows that the whole pass is to give."""
        return rows[self.uniforms(len(rows)).argsort()[: -(-total // self.of)].to(rows.device)]

    def points(self) -> Tensor:
        """Mark the labelled pixels (H, W) that no other one touches."""
        labelled = self.target < UNLABELLED
        near = functional.avg_pool2d(labelled.float()[None], 3, 1, 1, divisor_override=1)[0]
        return labelled & (near == 1)


class Pass(NamedTuple):
    """Windows that see a split once. Nothing is read until a worker calls `read` with some."""

    windows: Sequence[Any]
    seeds: Sequence[int]
    read: Callable[[Sequence[Any]], Iterable[tuple[NDArray[Any], NDArray[Any]]]]
    bands: Bands  # that normalise the pixels
    of_patches: bool = False


@dataclass(frozen=True, kw_only=True)
class Data(ABC):
    """It is sent to every worker, so it holds no open file."""

    legend: Legend
    bands: Bands
    class_counts: Sequence[int]  # of the labelled training pixels, or patches
    side: int  # of a training sample
    batch_size: int
    seed: int
    point_worth: float = 1  # in pixels, or polygons and masks would drown the points
    may_validate: bool = True  # whether validation may make choices: not in a fold or a refit
    patches: NDArray[Any] | None = None  # some training patches as stored, unless it is scenes

    @property
    def pool_side(self) -> int:
        """For a pass that samples are drawn from: a scene's equal parts must each hold one."""
        return max(WINDOW, 2 * self.side)

    def examples(self) -> Tensor:
        """Return `patches` normalised, on the CPU."""
        return Normaliser(self.bands, torch.device("cpu"))(torch.tensor(self.patches))

    @abstractmethod
    def windows(self, split: Split, megapixels: float | None = None, side: int = WINDOW) -> Pass:
        """Choose all of a split, or a part within a budget. Validation has a budget of its own.

        Scenes are cut into windows of at most `side`.
        """

    @abstractmethod
    def samples(self, unlabelled: int | PseudoLabels) -> SampleSource:
        """Describe a loop's batches, with this many unlabelled samples for each labelled one."""

    @abstractmethod
    def validation(self, rank: int, workers: int) -> list[Windows]:
        """Read one worker's share of the batches that a loop validates on."""
