from geosemi.nets.classifier import Classifier, ClassifierSpec, GanSpec
from geosemi.nets.fused import Fused
from geosemi.nets.generative import EnergyClassifier, Gan, Vae


def make_classifier(spec: ClassifierSpec) -> Classifier:
    if isinstance(spec.encoder, GanSpec):
        return Fused(spec) if spec.fusion else Gan(spec)
    return (EnergyClassifier if spec.langevin else Vae if spec.latent else Classifier)(spec)
