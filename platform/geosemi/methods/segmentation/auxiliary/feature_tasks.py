"""Auxiliary tasks on a pretrained encoder's features, which say more of land cover than colours."""

from abc import abstractmethod
from typing import Annotated, ClassVar, Literal

import torch
from pydantic import Field, PositiveFloat
from torch import Tensor, nn
from torch.nn import functional

from datasets_ingest.schema.legend import UNLABELLED
from geosemi.losses.cross_entropy import masked_cross_entropy
from geosemi.methods.augment import regrid
from geosemi.methods.segmentation.auxiliary.clustering import hard_clustering, relaxed_kmeans
from geosemi.methods.segmentation.auxiliary.tasks import (
    AuxiliaryConfig,
    AuxiliaryInputs,
    AuxiliaryTask,
    TaskName,
    clusters_in_use,
)
from geosemi.nets.blocks import resize
from geosemi.nets.hub_encoders import DEFAULT_ENCODER
from geosemi.settings import Uri

FeatureTaskName = Literal["feature-clusters", "feature-regression", "feature-kmeans"]


class FeatureTaskConfig(AuxiliaryConfig):
    HELP_GROUP = "Auxiliary task"

    auxiliary: Literal[FeatureTaskName, TaskName, "none"] = "kmeans"  # type: ignore[assignment]
    """The unsupervised auxiliary task: on a pretrained encoder's features, or one of the papers'
    six, on the bands."""
    feature_encoder: Annotated[str, Field(min_length=1)] = DEFAULT_ENCODER
    """The frozen encoder whose features the auxiliary task works on."""
    feature_weights: Uri | None = None
    """A .safetensors or .pth file with the weights of --feature-encoder."""
    feature_megapixels: PositiveFloat = 16
    """Maximum unlabelled imagery that is encoded, once, for a task on features."""

    @property
    def task(self) -> type[AuxiliaryTask] | None:
        return FEATURE_TASKS.get(self.auxiliary) or super().task

    def unused(self) -> dict[str, str]:
        own = FeatureTaskConfig.fields().keys() - AuxiliaryConfig.fields().keys()
        needless = () if self.auxiliary in FEATURE_TASKS else own
        return super().unused() | dict.fromkeys(needless, f"the auxiliary task is {self.auxiliary}")


class FeatureTask(AuxiliaryTask):
    """It is set on the unlabelled windows, whose targets are rows of the `codebook` (K, D)."""

    title = "Clusters of features"
    settings: ClassVar[tuple[str, ...]] = ("clusters",)
    is_coarse = True
    merges_codes = True  # into --clusters

    def __init__(self, config: AuxiliaryConfig, codebook: Tensor) -> None:
        self.config, self.channels = config, config.clusters
        centred = codebook - codebook.mean(dim=0)
        # With a mean square of 1, as standardised bands have.
        self.codebook = centred / centred.square().mean().sqrt().clamp(min=1e-6)

    def terms(self, output: Tensor, inputs: AuxiliaryInputs) -> dict[str, Tensor]:
        codes = regrid(inputs.alteration, output)
        pixels_a_cell = inputs.valid[0].numel() / codes[0].numel()
        return {name: pixels_a_cell * term for name, term in self.of_cells(output, codes).items()}

    @abstractmethod
    def of_cells(self, output: Tensor, codes: Tensor) -> dict[str, Tensor]:
        """Return the terms, summed over the cells of the output's grid that have a code."""

    def features(self, codes: Tensor) -> Tensor:
        """Return (B, D, h, w), with 0 where there is no code."""
        table = functional.pad(self.codebook, (0, 0, 0, 256 - len(self.codebook)))
        return functional.embedding(codes.long(), table).movedim(-1, 1)

    def clusters(self, output: Tensor) -> Tensor:
        return output.argmax(dim=1)

    def picture(self, output: Tensor, inputs: AuxiliaryInputs) -> Tensor:
        return self.clusters(resize(output.float(), inputs.valid.shape[-2:]))


class FeatureClusters(FeatureTask):
    """Classify each cell by its k-means cluster, which is fixed beforehand."""

    def of_cells(self, output: Tensor, codes: Tensor) -> dict[str, Tensor]:
        return {"feature_clusters": masked_cross_entropy(output, codes)}

    def tally(self, output: Tensor, inputs: AuxiliaryInputs) -> Tensor:
        codes = regrid(inputs.alteration, output)
        return torch.stack([(self.clusters(output) == codes).sum(), (codes < UNLABELLED).sum()])

    def scores(self, tally: Tensor) -> dict[str, Tensor]:
        return {"cluster_accuracy": tally[0] / tally[1].clamp(min=1)}


class FeatureRegression(FeatureTask):
    """Predict the centre of each cell's cluster."""

    def __init__(self, config: AuxiliaryConfig, codebook: Tensor) -> None:
        super().__init__(config, codebook)
        self.channels = codebook.shape[1]

    def of_cells(self, output: Tensor, codes: Tensor) -> dict[str, Tensor]:
        errors = (output.float() - self.features(codes)).square().mean(dim=1)
        return {"feature_regression": (errors * (codes < UNLABELLED)).sum()}

    def tally(self, output: Tensor, inputs: AuxiliaryInputs) -> Tensor:
        codes = regrid(inputs.alteration, output)
        (error,) = self.of_cells(output, codes).values()
        return torch.stack([error, self.features(codes).square().mean(dim=1).sum()])

    def clusters(self, output: Tensor) -> Tensor:
        return torch.cdist(output.movedim(1, -1), self.codebook).argmin(dim=-1)


class FeatureKMeans(FeatureTask):
    """The papers' relaxed k-means of each window, with features in place of colours."""

    settings = ("clusters", "alpha", "cluster_norm")
    merges_codes = False

    def make_readout(self) -> nn.Module:
        return nn.BatchNorm2d(self.channels) if self.config.cluster_norm else nn.Identity()

    def of_cells(self, output: Tensor, codes: Tensor) -> dict[str, Tensor]:
        error, crispness = relaxed_kmeans(output, self.features(codes), codes < UNLABELLED)
        return {"kmeans_reconstruction": error, "kmeans_regulariser": crispness}

    def tally(self, output: Tensor, inputs: AuxiliaryInputs) -> Tensor:
        codes = regrid(inputs.alteration, output)
        return hard_clustering(output, self.features(codes), codes < UNLABELLED)[1]

    def scores(self, tally: Tensor) -> dict[str, Tensor]:
        return {"clusters_in_use": clusters_in_use(tally)}


FEATURE_TASKS: dict[str, type[FeatureTask]] = {
    "feature-clusters": FeatureClusters,
    "feature-regression": FeatureRegression,
    "feature-kmeans": FeatureKMeans,
}
