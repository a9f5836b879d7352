"""Builds the network that a classifier's spec describes."""

from geosemi.methods.classification.degan.network import Fused, Gan, Transfer
from geosemi.methods.classification.jem.network import EnergyClassifier
from geosemi.methods.classification.vae_network import Vae
from geosemi.nets.classifier import Classifier, ClassifierSpec, GanSpec, Pair, TimmSpec


def make_classifier(spec: ClassifierSpec) -> Classifier:
    if isinstance(spec.encoder, GanSpec):
        return Fused(spec) if spec.fusion else Gan(spec)
    if isinstance(spec.encoder, TimmSpec) and spec.encoder.whole:
        return Transfer(spec)
    if spec.peer:
        return Pair(spec)
    return (EnergyClassifier if spec.langevin else Vae if spec.latent else Classifier)(spec)
