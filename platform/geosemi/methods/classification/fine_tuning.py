"""DEGAN's second network: a whole pretrained one, with a layer added, on the labelled patches."""

import torch
from torch import nn

from geosemi.methods.classification.base import ClassificationMethod
from geosemi.methods.classification.supervised import SupervisedConfig
from geosemi.nets.classifier import Classifier

_MOMENTUM, _WEIGHT_DECAY = 0.9, 5e-4


class FineTuningConfig(SupervisedConfig):
    encoder_dropout: float = 0

    @property
    def whole_encoder(self) -> bool:
        return True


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
