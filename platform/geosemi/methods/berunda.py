"""BerundaNet-late: segmentation of the labelled windows, and colour clustering of all."""

from typing import Annotated

import torch
from pydantic import Field, NonNegativeFloat
from torch import Tensor

from geosemi.losses.cross_entropy import masked_cross_entropy
from geosemi.losses.kmeans import relaxed_kmeans
from geosemi.methods.base import Batch, Context, Method, MethodConfig
from geosemi.nets.segmenter import BerundaLate, Segmenter


class BerundaConfig(MethodConfig):
    lambda_: Annotated[NonNegativeFloat, Field(alias="lambda")] = 5.0
    """Weight of the auxiliary loss."""
    clusters: Annotated[int, Field(ge=2)] = 10
    """K, the number of colour clusters."""
    alpha: NonNegativeFloat = 1.0
    """Weight of the term that pushes each pixel into one cluster."""


class BerundaLateMethod(Method[BerundaConfig]):
    config_type = BerundaConfig
    uses_unlabelled = True

    def __init__(self, config: BerundaConfig, context: Context) -> None:
        super().__init__(config, context)
        self.predictor = Segmenter(config.network_spec(context.bands, context.classes))
        network = BerundaLate(self.predictor, config.clusters)
        self._network = context.backend.prepare(network)
        self._optimiser = self.make_adam(network)
        self.state = {"network": network, "optimiser": self._optimiser}

    def step(self, batch: Batch) -> dict[str, Tensor]:
        backend, config, valid = self.context.backend, self.config, batch.valid
        with backend.autocast():
            class_logits, cluster_logits = self._network(batch.image, batch.labelled)
        cross_entropy = backend.global_mean(
            *masked_cross_entropy(class_logits, batch.target[: batch.labelled])
        )
        # Stacked, so that the workers exchange the pixel count once.
        totals = torch.stack(relaxed_kmeans(cluster_logits, batch.image, valid))
        reconstruction, regulariser = backend.global_mean(totals, valid.sum())
        loss = cross_entropy + config.lambda_ * (reconstruction + config.alpha * regulariser)
        self.descend(loss, self._optimiser, batch.step)
        return {
            "total": loss,
            "cross_entropy": cross_entropy,
            "kmeans_reconstruction": reconstruction,
            "kmeans_regulariser": regulariser,
        }
