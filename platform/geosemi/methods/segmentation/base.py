"""What all segmentation methods share. Each adds its own terms to the loss."""

from dataclasses import replace
from typing import ClassVar, NamedTuple, TypeVar

import torch
from pydantic import PositiveInt
from torch import Tensor

from datasets_ingest.errors import GeosemiError
from geosemi.losses.cross_entropy import labelled_weight, masked_cross_entropy
from geosemi.methods.augment import cutmix
from geosemi.methods.base import Batch, Fit, Run
from geosemi.methods.data import Data
from geosemi.methods.single_network import SingleNetworkConfig, SingleNetworkMethod
from geosemi.nets.segmenter import Backbone, NetworkSpec, Segmenter
from geosemi.settings import Fraction


class SegmentationConfig(SingleNetworkConfig):
    """The settings of a `SegmentationMethod`. A subclass's fields become flags."""

    HELP_GROUP = "Network"

    arch: Backbone = "unet"
    """The architecture: unet or segnet as published; fpn, which is several times faster;
    fpn-detail, which is fpn at full resolution; dpt-plain, which is UniMatch V2's; or a decoder of
    segmentation-models-pytorch."""
    width: PositiveInt = 64
    """Channels of the decoder's last level. The other levels scale with it."""
    cutmix: Fraction = 0
    """Probability of applying CutMix to a labelled window."""

    def check(self) -> None:
        if self.trained_encoder and self.arch == "segnet":
            raise GeosemiError(
                "SegNet decodes with its own encoder's pooling indices, which --encoder does not "
                "give. Use --arch unet or fpn."
            )

    def network_spec(self, bands: int, classes: int) -> NetworkSpec:
        shape = self.model_dump(include=NetworkSpec.model_fields.keys() - self.unused().keys())
        shape["encoder"] = self.trained_encoder
        return NetworkSpec(**shape, backbone=self.arch, bands=bands, classes=classes)

    def make_network(self, data: Data) -> Segmenter:
        return Segmenter(self.network_spec(len(data.bands.names), len(data.legend.classes)))

    @property
    def reads_tokens(self) -> bool:
        return self.network_spec(1, 1).reads_tokens

    @property
    def fewest_windows(self) -> int:
        """The least in one pass. Batch normalisation of a pooled map needs two."""
        return 2 if self.arch in ("deeplabv3plus", "upernet") else 1


class Counts(NamedTuple):
    """The denominators of a step's losses: the whole step's counts, divided by the workers."""

    labels: Tensor  # weighted by class
    valid: Tensor
    valid_unlabelled: Tensor


Config = TypeVar("Config", bound=SegmentationConfig)


class SegmentationMethod(SingleNetworkMethod[Config, Segmenter, Counts]):
    """The base class of a segmentation method, which sets `config_type` and writes `losses`."""

    uses_unlabelled: ClassVar[bool]

    @classmethod
    def fit(cls, config: Config, data: Data, run: Run) -> Fit:
        return run.train("", cls, config, data, cls.uses_unlabelled)

    def cross_entropy(self, logits: Tensor, batch: Batch, counts: Counts) -> Tensor:
        """Return the mean cross-entropy, given the coarse logits of the labelled windows."""
        logits, target = self.student.to_pixels(logits, batch.image), batch.target[: batch.labelled]
        return masked_cross_entropy(logits, target, self.class_weights) / counts.labels

    def step(self, batch: Batch) -> dict[str, Tensor]:
        return super().step(self._mix_labelled(batch))

    def _mix_labelled(self, batch: Batch) -> Batch:
        if not self.config.cutmix:
            return batch
        labelled = batch.labelled
        image, target = cutmix(batch.image[:labelled], batch.target[:labelled], self.config.cutmix)
        return replace(
            batch,
            image=torch.cat([image, batch.image[labelled:]]),
            target=torch.cat([target, batch.target[labelled:]]),
        )

    def count(self, batch: Batch) -> Counts:
        backend, valid = self.context.backend, batch.valid
        labels = labelled_weight(batch.target[: batch.labelled], self.class_weights)
        mine = torch.stack([labels, valid.sum(), valid[batch.labelled :].sum()])
        # Gradients are averaged over the workers, hence the division.
        return Counts(*backend.sum(mine).clamp(min=1) / backend.workers)
