"""The baseline: cross-entropy on the labelled patches alone."""

from geosemi.methods.classification.base import ClassificationConfig, ClassificationMethod


class SupervisedConfig(ClassificationConfig):
    @property
    def unlabelled(self) -> int:
        return 0


class Supervised(ClassificationMethod[SupervisedConfig]):
    config_type = SupervisedConfig
