"""Builds the network that a classifier's spec describes."""

from geosemi.methods.classification.degan_network import Fused
from geosemi.methods.classification.vae_network import Vae
from geosemi.nets.classifier import Classifier, ClassifierSpec, GanSpec, Pair
from geosemi.nets.generative import EnergyClassifier, Gan


def make_classifier(spec: ClassifierSpec) -> Classifier:
    if isinstance(spec.encoder, GanSpec):
        return Fused(spec) if spec.fusion else Gan(spec)
    if spec.peer:
        return Pair(spec)
    return (EnergyClassifier if spec.langevin else Vae if spec.latent else Classifier)(spec)
