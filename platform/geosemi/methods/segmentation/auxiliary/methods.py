"""BerundaNet and W-Net: segmentation of the labelled windows, and an auxiliary task on all."""

from typing import Any, ClassVar, TypeVar

import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from datasets_ingest.errors import GeosemiError
from geosemi.methods.base import Batch, Fit, Run
from geosemi.methods.data import Data
from geosemi.methods.encoders import FEATURES, NamedEncoder, Pretrained
from geosemi.methods.segmentation.auxiliary.feature_tasks import (
    FEATURE_TASKS,
    FeatureTask,
    FeatureTaskConfig,
)
from geosemi.methods.segmentation.auxiliary.networks import BerundaEarly, BerundaLate, WNet
from geosemi.methods.segmentation.auxiliary.panel import AuxiliaryPanel
from geosemi.methods.segmentation.auxiliary.tasks import AuxiliaryConfig, AuxiliaryTask
from geosemi.methods.segmentation.base import Counts, SegmentationConfig, SegmentationMethod
from geosemi.methods.segmentation.feature_codes import FeatureCodes, merged
from geosemi.methods.segmentation.probe import ProbeSettings
from geosemi.methods.segmentation.quick.features import probe_of
from geosemi.nets.segmenter import Perturb, Segmenter
from geosemi.samples import PseudoLabels


class AuxiliaryMethodConfig(AuxiliaryConfig, SegmentationConfig):
    def feature_targets(self, data: Data, run: Run) -> PseudoLabels | None:
        """Encode the unlabelled imagery, if the task works on features."""
        return None

    def make_task(
        self, data: Data, codebook: NDArray[Any] | None, device: torch.device
    ) -> AuxiliaryTask | None:
        if not (kind := self.task):
            return None
        if issubclass(kind, FeatureTask):
            return kind(self, torch.tensor(codebook, device=device))
        return kind(self, len(data.bands.names), device)


Config = TypeVar("Config", bound=AuxiliaryMethodConfig)


class AuxiliaryMethod(SegmentationMethod[Config]):
    """A method that has the auxiliary task that its config names, if any."""

    uses_unlabelled = True
    architecture: ClassVar[type[BerundaLate | BerundaEarly | WNet]] = BerundaLate
    task: AuxiliaryTask | None = None  # if there is one, `network` is a MultiTask
    _tally: Tensor | int = 0  # since the last report

    @classmethod
    def fit(cls, config: Config, data: Data, run: Run) -> Fit:
        pool = config.feature_targets(data, run)
        fit = run.train("", cls, config, data, pool or cls.uses_unlabelled)
        if not (task := config.make_task(data, pool and pool.codebook, torch.device("cpu"))):
            return fit
        # From the last step: the best step's weights lack the auxiliary branch.
        network = cls._with_task(config.make_network(data), task)
        network.load_state_dict(fit.last)
        return fit._replace(
            views={task.title: AuxiliaryPanel(network, task, data.bands, data.side)}
        )

    @classmethod
    def _with_task(cls, student: Segmenter, task: AuxiliaryTask) -> nn.Module:
        network = cls.architecture(student, task.channels, task.make_readout())
        network.is_coarse = task.is_coarse
        return network

    def build(self, student: Segmenter) -> nn.Module:
        context = self.context
        self.task = self.config.make_task(context.data, context.codebook, context.backend.device)
        return self._with_task(student, self.task) if self.task else student

    def forward(
        self,
        image: Tensor,
        segmented: int,
        valid: Tensor,
        counts: Counts,
        perturb: Perturb | None = None,
        split_norm: bool = False,
        codes: Tensor | None = None,
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """Return the coarse logits of the first `segmented` images, and the auxiliary loss terms.

        The task is set on as many images, from the first, as `valid` has. One on features is set
        on the images that are not segmented, which have `codes`.
        """
        autocast = self.context.backend.autocast()
        if not self.task:
            with autocast:
                logits = self.prepared(image[:segmented], perturb, coarse=True)
            return logits, {"total": image.new_zeros(())}
        inputs, tasked = self.task.make_inputs(image[: len(valid)], valid), slice(len(valid))
        pixels = counts.valid
        if codes is not None:
            inputs = inputs._replace(valid=valid[segmented:], alteration=codes)
            tasked, pixels = slice(segmented, None), counts.valid_unlabelled
        if self.task.alters_image:  # then the masks meet only the unaltered copies
            image, tasked = torch.cat([image[:segmented], inputs.shown]), slice(segmented, None)
        with autocast:
            logits, output = self.prepared(image, slice(segmented), tasked, perturb, split_norm)
        self._tally = self._tally + self.task.tally(output.detach(), inputs)
        terms = {name: t / pixels for name, t in self.task.terms(output, inputs).items()}
        return logits, {"total": self.task.loss(terms), **terms}

    def report(self) -> dict[str, float]:
        tally, self._tally = self._tally, 0
        if not self.task or not isinstance(tally, Tensor):
            return super().report()
        scores = self.task.scores(self.context.backend.sum(tally))
        return super().report() | {f"auxiliary/{k}": float(v) for k, v in scores.items()}


class _FeatureEncoder(ProbeSettings):
    @property
    def advice_without_weights(self) -> str:
        return ", or use the published task, which needs none: --auxiliary kmeans"


class MultiTaskConfig(FeatureTaskConfig, AuxiliaryMethodConfig):
    split_norm: bool = False
    """Batch-normalise the labelled windows apart from the others, as in supervised training."""

    def unused(self) -> dict[str, str]:
        reasons = {
            "weights": "there is no --encoder, and the auxiliary task's takes --feature-weights",
            "pretrained": "there is no --encoder, and --auxiliary kmeans is what needs no download",
        }
        is_misplaced = self.auxiliary in FEATURE_TASKS and not self.encoder
        return super().unused() | (reasons if is_misplaced else {})

    def encoders(self) -> dict[str, NamedEncoder]:
        frozen = NamedEncoder(_FeatureEncoder(encoder=self.feature_encoder), "feature_weights")
        return super().encoders() | ({FEATURES: frozen} if self.auxiliary in FEATURE_TASKS else {})

    def feature_codes(self, data: Data, pretrained: Pretrained) -> FeatureCodes:
        encoder = pretrained.frozen_encoder(self.encoders()[FEATURES].config, data, FEATURES)
        return FeatureCodes(probe_of(self.feature_encoder, *encoder), data, self.feature_megapixels)

    def feature_targets(self, data: Data, run: Run) -> PseudoLabels | None:
        if not (kind := FEATURE_TASKS.get(self.auxiliary)):
            return None
        pool = self.feature_codes(data, run.pretrained).load(run)
        return merged(pool, self.clusters) if kind.merges_codes else pool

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
        first, split = batch.labelled, self.config.split_norm
        codes = batch.target[first:] if isinstance(self.task, FeatureTask) else None
        logits, terms = self.forward(batch.image, first, batch.valid, counts, None, split, codes)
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
