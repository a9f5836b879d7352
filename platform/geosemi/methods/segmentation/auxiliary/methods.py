"""BerundaNet and W-Net: segmentation of the labelled windows, and an auxiliary task on all."""

from typing import ClassVar, TypeVar

import torch
from torch import Tensor, nn

from datasets_ingest.errors import GeosemiError
from geosemi.methods.base import Batch, Fit, Run
from geosemi.methods.data import Data
from geosemi.methods.segmentation.auxiliary.networks import BerundaEarly, BerundaLate, WNet
from geosemi.methods.segmentation.auxiliary.panel import AuxiliaryPanel
from geosemi.methods.segmentation.auxiliary.tasks import TASKS, AuxiliaryConfig, AuxiliaryTask
from geosemi.methods.segmentation.base import Counts, SegmentationConfig, SegmentationMethod
from geosemi.nets.segmenter import Perturb, Segmenter


class AuxiliaryMethodConfig(AuxiliaryConfig, SegmentationConfig):
    pass


Config = TypeVar("Config", bound=AuxiliaryMethodConfig)


class AuxiliaryMethod(SegmentationMethod[Config]):
    """A method that has the auxiliary task that its config names, if any."""

    uses_unlabelled = True
    architecture: ClassVar[type[BerundaLate | BerundaEarly | WNet]] = BerundaLate
    task: AuxiliaryTask | None = None  # if there is one, `network` is a MultiTask
    _tally: Tensor | int = 0  # since the last report

    @classmethod
    def fit(cls, config: Config, data: Data, run: Run) -> Fit:
        fit = super().fit(config, data, run)
        if config.auxiliary == "none":
            return fit
        # From the last step: the best step's weights lack the auxiliary branch.
        task = TASKS[config.auxiliary](config, len(data.bands.names), torch.device("cpu"))
        network = cls.architecture(config.make_network(data), task.channels, task.make_readout())
        network.load_state_dict(fit.last)
        return fit._replace(
            views={task.title: AuxiliaryPanel(network, task, data.bands, data.side)}
        )

    def build(self, student: Segmenter) -> nn.Module:
        if self.config.auxiliary == "none":
            return student
        kind = TASKS[self.config.auxiliary]
        self.task = kind(
            self.config, len(self.context.data.bands.names), self.context.backend.device
        )
        return self.architecture(student, self.task.channels, self.task.make_readout())

    def forward(
        self,
        image: Tensor,
        segmented: int,
        valid: Tensor,
        counts: Counts,
        perturb: Perturb | None = None,
        split_norm: bool = False,
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """Return the coarse logits of the first `segmented` images, and the auxiliary loss terms.

        The task is set on as many images, from the first, as `valid` has.
        """
        autocast = self.context.backend.autocast()
        if not self.task:
            with autocast:
                logits = self.prepared(image[:segmented], perturb, coarse=True)
            return logits, {"total": image.new_zeros(())}
        inputs, tasked = self.task.make_inputs(image[: len(valid)], valid), slice(len(valid))
        if self.task.alters_image:  # then the masks meet only the unaltered copies
            image, tasked = torch.cat([image[:segmented], inputs.shown]), slice(segmented, None)
        with autocast:
            logits, output = self.prepared(image, slice(segmented), tasked, perturb, split_norm)
        self._tally = self._tally + self.task.tally(output.detach(), inputs)
        terms = {name: t / counts.valid for name, t in self.task.terms(output, inputs).items()}
        return logits, {"total": self.task.loss(terms), **terms}

    def report(self) -> dict[str, float]:
        tally, self._tally = self._tally, 0
        if not self.task or not isinstance(tally, Tensor):
            return super().report()
        scores = self.task.scores(self.context.backend.sum(tally))
        return super().report() | {f"auxiliary/{k}": float(v) for k, v in scores.items()}


class MultiTaskConfig(AuxiliaryMethodConfig):
    split_norm: bool = False
    """Batch-normalise the labelled windows apart from the others, as in supervised training."""

    def check(self) -> None:
        super().check()
        if self.auxiliary == "none":
            raise GeosemiError(
                "BerundaNet and W-Net learn from unlabelled images through an auxiliary task, so "
                "it cannot be none. Name one, or use --method supervised."
            )


class BerundaLateMethod(AuxiliaryMethod[MultiTaskConfig]):
    config_type = MultiTaskConfig

    def losses(self, batch: Batch, counts: Counts) -> dict[str, Tensor]:
        logits, terms = self.forward(
            batch.image, batch.labelled, batch.valid, counts, split_norm=self.config.split_norm
        )
        cross_entropy = self.cross_entropy(logits, batch, counts)
        return {
            "total": cross_entropy + terms.pop("total"),
            "cross_entropy": cross_entropy,
            **terms,
        }


class BerundaEarlyMethod(BerundaLateMethod):
    architecture = BerundaEarly


class WNetConfig(MultiTaskConfig):
    def check(self) -> None:
        super().check()
        if self.auxiliary == "jigsaw":
            raise GeosemiError(
                "W-Net's second network sees only class probabilities, so jigsaw would teach the "
                "classes to mark the puzzle's seams. Use --method berunda-late or berunda-early."
            )


class WNetMethod(BerundaLateMethod):
    config_type = WNetConfig
    architecture = WNet
