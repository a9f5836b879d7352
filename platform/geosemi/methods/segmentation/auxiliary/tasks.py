"""The six tasks that need no labels (Castillo-Navarro et al., 2020, section 4)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Annotated, ClassVar, Literal, NamedTuple

import torch
from pydantic import Field, NonNegativeFloat
from torch import Tensor, nn

from geosemi.methods.augment import random_boxes
from geosemi.methods.segmentation.auxiliary.clustering import (
    hard_clustering,
    mumford_shah,
    relaxed_kmeans,
)
from geosemi.methods.segmentation.auxiliary.jigsaw import (
    SeamHead,
    distant_orders,
    jigsaw_cross_entropy,
    pooled_head,
    rearrange,
)
from geosemi.methods.segmentation.auxiliary.reconstruction import reconstruction_error
from geosemi.settings import Settings

TaskName = Literal["l1", "l2", "kmeans", "mumford-shah", "inpainting", "jigsaw"]

# The papers sum their errors over three bands from 0 to 1, where orthophotos have this deviation.
_PAPER_BANDS, _PAPER_STD = 3, 0.137
_LEAST_SHARE = 0.1  # a cluster is in use from this fraction of an equal share of the pixels


class AuxiliaryConfig(Settings):
    HELP_GROUP = "Auxiliary task"

    auxiliary: Literal[TaskName, "none"] = "kmeans"
    """The unsupervised auxiliary task."""
    lambda_: Annotated[NonNegativeFloat, Field(alias="lambda")] = 1.0
    """Weight of the auxiliary loss. Its default depends on the auxiliary task."""
    lambda_scale: Literal["standardised", "paper"] = "standardised"
    """The pixel values that lambda refers to: standardised and averaged over the bands, or the
    papers' RGB from 0 to 1, summed."""
    clusters: Annotated[int, Field(ge=2, le=254)] = 10
    """K, the number of clusters: of features, or of colours in kmeans and mumford-shah."""
    alpha: NonNegativeFloat = 1.0
    """Weight of the regulariser of kmeans (crisp clusters) and mumford-shah (short borders)."""
    cluster_norm: bool = False
    """Batch-normalise the cluster logits, without which a few clusters take all pixels."""
    hole: Annotated[float, Field(ge=0.05, le=0.9)] = 0.25
    """Size of the hole that inpainting fills, as a fraction of the window's."""
    permutations: Annotated[int, Field(ge=2, le=1000)] = 100
    """Number of permutations that jigsaw classifies."""
    jigsaw_head: Literal["pooled", "seams"] = "pooled"
    """What jigsaw decides from: each piece's mean, or how well facing edges match."""

    @property
    def task(self) -> "type[AuxiliaryTask] | None":
        return TASKS.get(self.auxiliary)

    def unused(self) -> dict[str, str]:
        used = {"auxiliary", *(("lambda", *self.task.settings) if self.task else ())}
        reason = f"the auxiliary task is {self.auxiliary}"
        return super().unused() | dict.fromkeys(AuxiliaryConfig.fields().keys() - used, reason)


class AuxiliaryInputs(NamedTuple):
    image: Tensor  # (B, C, H, W)
    valid: Tensor  # (B, H, W)
    shown: Tensor  # what the network gets
    alteration: Tensor  # the hole, the permutation, or the codes of the features


class AuxiliaryTask(ABC):
    title: ClassVar[str]  # of its column in the panels
    settings: ClassVar[tuple[str, ...]] = ("lambda_scale",)
    power: ClassVar[int] = 1  # of the error in colour
    alters_image: ClassVar[bool] = False  # so the masks no longer fit it
    is_coarse: ClassVar[bool] = False  # whether its answer stays on the decoder's grid

    def __init__(self, config: AuxiliaryConfig, bands: int, device: torch.device) -> None:
        self.config = config
        self.channels = bands  # of the network's second map

    def make_readout(self) -> nn.Module:
        return nn.Identity()

    def make_inputs(self, image: Tensor, valid: Tensor) -> AuxiliaryInputs:
        return AuxiliaryInputs(image, valid, image, valid)

    @abstractmethod
    def terms(self, output: Tensor, inputs: AuxiliaryInputs) -> dict[str, Tensor]:
        """Return sums over valid pixels: the error, and then any regulariser."""

    def loss(self, terms: dict[str, Tensor]) -> Tensor:
        (error, *regulariser), weight = terms.values(), self.config.lambda_
        if "lambda_scale" in self.settings and self.config.lambda_scale == "paper":
            weight *= _PAPER_BANDS * _PAPER_STD**self.power
        return weight * (error + self.config.alpha * sum(regulariser))

    def tally(self, output: Tensor, inputs: AuxiliaryInputs) -> Tensor:
        """Count what `scores` needs, in a vector that can be summed over batches and workers."""
        scored = self.scored_pixels(inputs)
        guesses = (output, torch.zeros_like(output))  # zero is each band's mean
        return torch.stack([reconstruction_error(g, inputs.image, scored, 2) for g in guesses])

    def scores(self, tally: Tensor) -> dict[str, Tensor]:
        """Return the task's own scores, which do not depend on lambda."""
        return {"explained_variance": 1 - tally[0] / tally[1].clamp(min=1e-6)}

    def scored_pixels(self, inputs: AuxiliaryInputs) -> Tensor:
        return inputs.valid

    def picture(self, output: Tensor, inputs: AuxiliaryInputs) -> Tensor:
        """Return a normalised image (B, C, H, W), or cluster numbers (B, H, W)."""
        return output.float()


def clusters_in_use(sizes: Tensor) -> Tensor:
    return (sizes > _LEAST_SHARE * sizes.mean()).sum()


class L1(AuxiliaryTask):
    title = "Reconstruction"

    def terms(self, output: Tensor, inputs: AuxiliaryInputs) -> dict[str, Tensor]:
        return {"l1": reconstruction_error(output, inputs.image, inputs.valid, 1)}


class L2(L1):
    power = 2

    def terms(self, output: Tensor, inputs: AuxiliaryInputs) -> dict[str, Tensor]:
        return {"l2": reconstruction_error(output, inputs.image, inputs.valid, 2)}


class KMeans(AuxiliaryTask):
    title = "Clusters"
    settings = ("lambda_scale", "clusters", "alpha", "cluster_norm")
    _names: ClassVar = ("kmeans_reconstruction", "kmeans_regulariser")
    _loss: Callable[..., tuple[Tensor, Tensor]] = staticmethod(relaxed_kmeans)

    def __init__(self, config: AuxiliaryConfig, bands: int, device: torch.device) -> None:
        super().__init__(config, bands, device)
        self.channels = config.clusters

    def make_readout(self) -> nn.Module:
        return nn.BatchNorm2d(self.channels) if self.config.cluster_norm else nn.Identity()

    def terms(self, output: Tensor, inputs: AuxiliaryInputs) -> dict[str, Tensor]:
        return dict(zip(self._names, self._loss(output, inputs.image, inputs.valid), strict=True))

    def tally(self, output: Tensor, inputs: AuxiliaryInputs) -> Tensor:
        quarter = (tensor[..., ::2, ::2] for tensor in (output, inputs.image, inputs.valid))
        error, sizes = hard_clustering(*quarter)
        return torch.cat([error[None], sizes])

    def scores(self, tally: Tensor) -> dict[str, Tensor]:
        sizes = tally[1:]
        return {
            "clusters_in_use": clusters_in_use(sizes),
            "cluster_error": tally[0] / sizes.sum().clamp(min=1),
        }

    def picture(self, output: Tensor, inputs: AuxiliaryInputs) -> Tensor:
        return output.argmax(dim=1)


class MumfordShah(KMeans):
    power = 2
    _names: ClassVar = ("mumford_shah_variance", "mumford_shah_borders")
    _loss = staticmethod(mumford_shah)


class Inpainting(AuxiliaryTask):
    title = "Holes filled in"
    settings = ("lambda_scale", "hole")
    power = 2
    alters_image = True

    def make_inputs(self, image: Tensor, valid: Tensor) -> AuxiliaryInputs:
        sides = image.new_full((len(image), 2), self.config.hole)
        hole = random_boxes(sides, image.shape[-1])
        return AuxiliaryInputs(image, valid, image.masked_fill(hole.unsqueeze(1), 0), hole)

    def terms(self, output: Tensor, inputs: AuxiliaryInputs) -> dict[str, Tensor]:
        scored = self.scored_pixels(inputs)
        return {"inpainting": reconstruction_error(output, inputs.image, scored, 2)}

    def scored_pixels(self, inputs: AuxiliaryInputs) -> Tensor:
        return inputs.valid & inputs.alteration

    def picture(self, output: Tensor, inputs: AuxiliaryInputs) -> Tensor:
        return torch.where(inputs.alteration.unsqueeze(1), output.float(), inputs.image)


class Jigsaw(AuxiliaryTask):
    title = "Puzzles as solved"
    settings = ("permutations", "jigsaw_head")
    alters_image = True

    def __init__(self, config: AuxiliaryConfig, bands: int, device: torch.device) -> None:
        super().__init__(config, bands, device)
        self.channels = 16
        self._orders = distant_orders(config.permutations).to(device)

    def make_readout(self) -> nn.Module:
        if self.config.jigsaw_head == "seams":
            return SeamHead(self._orders)
        return pooled_head(self.channels, len(self._orders))

    def make_inputs(self, image: Tensor, valid: Tensor) -> AuxiliaryInputs:
        answer = torch.randint(len(self._orders), (len(image),), device=image.device)
        return AuxiliaryInputs(image, valid, rearrange(image, self._orders[answer]), answer)

    def terms(self, output: Tensor, inputs: AuxiliaryInputs) -> dict[str, Tensor]:
        return {"jigsaw": jigsaw_cross_entropy(output, inputs.alteration, inputs.valid)}

    def tally(self, output: Tensor, inputs: AuxiliaryInputs) -> Tensor:
        pixels = inputs.valid.sum(dim=(1, 2)).float()
        return torch.stack(
            [pixels @ (output.argmax(dim=1) == inputs.alteration).float(), pixels.sum()]
        )

    def scores(self, tally: Tensor) -> dict[str, Tensor]:
        return {"jigsaw_accuracy": tally[0] / tally[1].clamp(min=1)}

    def picture(self, output: Tensor, inputs: AuxiliaryInputs) -> Tensor:
        return rearrange(inputs.shown, self._orders[output.argmax(dim=1)].argsort(dim=1))


TASKS: dict[str, type[AuxiliaryTask]] = {
    "l1": L1,
    "l2": L2,
    "kmeans": KMeans,
    "mumford-shah": MumfordShah,
    "inpainting": Inpainting,
    "jigsaw": Jigsaw,
}
