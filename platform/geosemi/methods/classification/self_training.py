"""Self-training and co-training: in rounds, what was learnt so far labels patches for the next.

The teacher is frozen within a round. So labelling each batch as it comes is the same as
labelling all patches at the round's start, and needs no list of them.
"""

import copy
from typing import Annotated

import torch
from pydantic import Field, NonNegativeFloat
from torch import Tensor, nn
from torch.nn import functional

from datasets_ingest.schema.legend import UNLABELLED
from geosemi.losses.cross_entropy import masked_cross_entropy
from geosemi.methods.base import Batch, Context
from geosemi.methods.classification.base import ClassificationConfig, ClassificationMethod, Counts
from geosemi.nets.blocks import resize
from geosemi.nets.classifier import Classifier
from geosemi.settings import Fraction


class SelfTrainingConfig(ClassificationConfig):
    rounds: Annotated[int, Field(ge=2)] = 5
    """Rounds of equal length. The first uses only the labels, and each later one a new teacher."""
    threshold: Fraction = 0.95
    consistency_weight: NonNegativeFloat = 1


class _Learners(nn.Module):
    """Computes logits (learners, B, K). A second learner sees the patches at half resolution."""

    def __init__(self, student: Classifier, peer: Classifier | None) -> None:
        super().__init__()
        self.student, self.peer = student, peer

    def forward(self, image: Tensor) -> Tensor:
        logits = [self.student(image)]
        if self.peer:
            coarse = functional.avg_pool2d(image, 2, ceil_mode=True)
            logits.append(self.peer(resize(coarse, image.shape[-2:])))
        return torch.stack(logits)


class _Teacher(nn.Module):
    def __init__(self, learners: nn.Module) -> None:
        super().__init__()
        self.learners, self.round = copy.deepcopy(learners).requires_grad_(False).eval(), 0

    def get_extra_state(self) -> int:
        return self.round

    def set_extra_state(self, state: int) -> None:
        self.round = state


class SelfTraining(ClassificationMethod[SelfTrainingConfig]):
    config_type = SelfTrainingConfig

    def __init__(self, config: SelfTrainingConfig, context: Context) -> None:
        super().__init__(config, context)
        self._teacher = self.state["teacher"] = _Teacher(self.network)

    def build(self, student: Classifier) -> nn.Module:
        return _Learners(student, None)

    def step(self, batch: Batch) -> dict[str, Tensor]:
        if (now := batch.step * self.config.rounds // self.context.steps) > self._teacher.round:
            self.context.backend.share_buffers(self.network)
            self._teacher.learners.load_state_dict(self.network.state_dict())
            self._teacher.round = now
        return super().step(batch)

    def losses(self, batch: Batch, counts: Counts) -> dict[str, Tensor]:
        count, config, backend = batch.labelled, self.config, self.context.backend
        image = batch.image if self._teacher.round else batch.image[:count]
        varied = config.augment(image)
        with backend.autocast():
            logits_lbk = self.prepared(varied)
        costs = [self.cross_entropy(logits[:count], batch, counts) for logits in logits_lbk]
        cross_entropy = torch.stack(costs).mean()
        pseudo = kept = torch.zeros_like(cross_entropy)
        if self._teacher.round:
            with torch.no_grad(), backend.autocast():
                # Two learners swap their labels, and one keeps its own.
                confidences, labels = (
                    self._teacher.learners(image[count:]).flip(0).softmax(2).max(2)
                )
            sure, rows = confidences >= config.threshold, len(logits_lbk) * counts.labelled
            labels = torch.where(sure, labels, UNLABELLED).flatten()
            pseudo = masked_cross_entropy(logits_lbk[:, count:].flatten(0, 1), labels) / rows
            kept = sure.sum() / rows
        return {
            "total": cross_entropy + config.consistency_weight * pseudo,
            "cross_entropy": cross_entropy,
            "pseudo_labels": pseudo,
            "share_kept": kept,
        }


class CoTraining(SelfTraining):
    def build(self, student: Classifier) -> nn.Module:
        return _Learners(student, self.start_student())
