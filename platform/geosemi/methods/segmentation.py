"""The step that all segmentation methods share. Each adds its own terms to the loss."""

from abc import abstractmethod
from dataclasses import replace
from typing import Annotated, Literal, NamedTuple, TypeVar

import torch
from pydantic import BeforeValidator, Field, NonNegativeFloat, PositiveInt
from torch import Tensor, nn

from datasets_ingest.errors import GeosemiError
from geosemi.losses.cross_entropy import class_weights, labelled_weight, masked_cross_entropy
from geosemi.methods.augment import cutmix
from geosemi.methods.auxiliary import Task
from geosemi.methods.base import Batch, Context, Method
from geosemi.methods.optimisation import OptimiserConfig, RunningAverage
from geosemi.nets.segmenter import Backbone, NetworkSpec, Segmenter
from geosemi.settings import Share


class SegmentationConfig(OptimiserConfig):
    backbone: Backbone = "unet"
    """unet or segnet, as published, or fpn, which is several times quicker."""
    width: PositiveInt = 64
    """Channels of the decoder's last level. The other levels follow it."""
    encoder: Annotated[str, Field(min_length=1)] | None = None
    """A timm network, such as resnet34, in place of the backbone's own encoder."""
    encoder_stride: Annotated[
        Literal[8, 16, 32], BeforeValidator(lambda v: int(v) if str(v).isdecimal() else v)
    ] = 32
    """8, 16 or 32: the timm network is cut off after the level of this stride."""
    encoder_rate: NonNegativeFloat = 1
    """The timm network's learning rate, as a multiple of --learning-rate."""
    freeze_norm: bool = True
    """Keep the batch statistics that a pretrained timm network came with."""
    class_weighting: Share = 0
    """A class weighs its share of the labels to the power of minus this. 1 evens them out."""
    cutmix: Share = 0
    """Share of the labelled windows that get a box of another one, with its labels."""

    def check(self) -> None:
        if self.encoder and self.backbone == "segnet":
            raise GeosemiError(
                "SegNet decodes with its own encoder's pooling indices, which --encoder does not "
                "give. Use --backbone unet or fpn."
            )

    def unused(self) -> dict[str, str]:
        needless = () if self.encoder else ("encoder_stride", "encoder_rate", "freeze_norm")
        return super().unused() | dict.fromkeys(needless, "there is no --encoder")

    def network_spec(self, bands: int, classes: int) -> NetworkSpec:
        shape = self.model_dump(include=set(NetworkSpec.model_fields))
        return NetworkSpec(**shape, bands=bands, classes=classes)


class Counts(NamedTuple):
    """Of the whole step, and for each worker: a pass's sum divided by one is its part of a mean."""

    labels: Tensor  # weighted by class
    valid: Tensor
    valid_unlabelled: Tensor


Config = TypeVar("Config", bound=SegmentationConfig)


class SegmentationMethod(Method[Config]):
    task: Task | None = None  # if there is one, `network` is a MultiTask

    def __init__(self, config: Config, context: Context) -> None:
        super().__init__(config, context)
        self.student = Segmenter(config.network_spec(context.bands, len(context.legend.classes)))
        if context.weights:
            self.student.load_state_dict(context.weights)
        frozen = config.encoder and config.freeze_norm and context.weights
        layers = self.student.encoder.modules() if frozen else ()
        self._frozen_norms = [layer for layer in layers if isinstance(layer, nn.BatchNorm2d)]
        self.network = self.build(self.student)
        self.prepared = context.backend.prepare(self.network)
        self._optimiser = self._make_adam()
        self.predictor = self.student
        self.state = {"network": self.network, "optimiser": self._optimiser}
        self._average = RunningAverage(self.student, config.ema) if config.ema else None
        if self._average:
            self.predictor = self.state["average"] = self._average.network  # type: ignore[assignment]
        pixels = torch.tensor(context.class_pixels, device=context.backend.device)
        self._class_weights = class_weights(pixels, config.class_weighting)

    def build(self, student: Segmenter) -> nn.Module:
        """All that is trained."""
        return student

    @abstractmethod
    def losses(self, batch: Batch, counts: Counts) -> dict[str, Tensor]:
        """One pass through `self.prepared`. The terms' weighted sum is `total`."""

    def cross_entropy(self, logits: Tensor, batch: Batch, counts: Counts) -> Tensor:
        """From the coarse logits of the labelled windows."""
        logits, target = self.student.to_pixels(logits, batch.image), batch.target[: batch.labelled]
        return masked_cross_entropy(logits, target, self._class_weights) / counts.labels

    def step(self, batch: Batch) -> dict[str, Tensor]:
        backend, batch = self.context.backend, self._mix_labelled(batch)
        counts, passes = self._count(batch), batch.split(self.config.accumulate)
        self._optimiser.zero_grad()
        for layer in self._frozen_norms:  # each step, since validation switches all layers back
            layer.eval()
        sums: dict[str, Tensor] = {}
        for part in passes:
            with backend.accumulating(self.prepared, last=part is passes[-1]):
                terms = self.losses(part, counts)
                backend.backward(terms["total"])
            sums = {name: sums.get(name, 0) + term.detach() for name, term in terms.items()}
        rate = self.config.rate_at(batch.step, self.context.steps)
        for group in self._optimiser.param_groups:
            group["lr"] = rate * group.get("multiple", 1)
        backend.update(self._optimiser)
        if self._average:
            # A checkpoint holds one worker's average, so all must have the same.
            backend.share_buffers(self.student)
            self._average.update(batch.step)
        return sums

    def _make_adam(self) -> torch.optim.Optimizer:
        slower = list(self.student.encoder.parameters()) if self.config.encoder else []
        apart = set(slower)
        groups = [{"params": [p for p in self.network.parameters() if p not in apart]}]
        if slower:
            groups.append({"params": slower, "multiple": self.config.encoder_rate})  # type: ignore[dict-item]
        return torch.optim.AdamW(groups, weight_decay=self.config.weight_decay, fused=True)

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

    def _count(self, batch: Batch) -> Counts:
        backend, valid = self.context.backend, batch.valid
        labels = labelled_weight(batch.target[: batch.labelled], self._class_weights)
        mine = torch.stack([labels, valid.sum(), valid[batch.labelled :].sum()])
        # Gradients are averaged over the workers, hence the division.
        return Counts(*backend.sum(mine).clamp(min=1) / backend.workers)
