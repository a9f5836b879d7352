"""DEGAN's second network: a whole pretrained one, with a layer added, on the labelled patches."""

from dataclasses import replace

import torch
from torch import nn

from geosemi.methods.base import Fit, Run
from geosemi.methods.classification.base import ClassificationMethod
from geosemi.methods.classification.degan.config import DeganConfig, WholeEncoderConfig
from geosemi.methods.classification.supervised import SupervisedConfig
from geosemi.methods.data import Data
from geosemi.nets.classifier import Classifier

_MOMENTUM, _WEIGHT_DECAY = 0.9, 5e-4


_VALIDATIONS = 15


class FineTuningConfig(SupervisedConfig, WholeEncoderConfig):
    encoder_dropout: float = 0


class FineTuning(ClassificationMethod[FineTuningConfig]):
    config_type = FineTuningConfig

    def build(self, student: Classifier) -> nn.Module:
        for layer in student.encoder.modules():
            if isinstance(layer, nn.Dropout):
                layer.p = self.config.encoder_dropout
        return student

    def make_optimiser(self) -> torch.optim.Optimizer:
        weights = [weight for weight in self.network.parameters() if weight.requires_grad]
        optimiser = torch.optim.SGD(
            weights, momentum=_MOMENTUM, weight_decay=_WEIGHT_DECAY, fused=True
        )
        # If float16 skips the first step, fused SGD would otherwise leave these uninitialised.
        for weight in weights:
            optimiser.state[weight]["momentum_buffer"] = torch.zeros_like(weight)
        return optimiser


def fine_tune(config: DeganConfig, data: Data, run: Run) -> Fit:
    shared = {"encoder", "encoder_stride", "encoder_size", "encoder_dropout"}
    shared |= {"freeze_norm", "schedule", "accumulate"}
    tuning = FineTuningConfig(
        learning_rate=config.encoder_learning_rate, **config.model_dump(include=shared)
    )
    data = replace(data, batch_size=config.encoder_batch_size or data.batch_size)
    steps = config.encoder_steps
    every = max(min(steps, 50), steps // _VALIDATIONS)
    return run.train(
        "encoder",
        FineTuning,
        tuning,
        data,
        steps=steps,
        val_every=every,
        checkpoint_every=every,
        patience=0,
    )
