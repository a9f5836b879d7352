"""The methods, by the names that --method takes."""

from typing import Any, Literal

from geosemi.methods.base import Method
from geosemi.methods.classification.berunda import Berunda
from geosemi.methods.classification.degan.method import Degan
from geosemi.methods.classification.fixmatch import FixMatch
from geosemi.methods.classification.jem.method import Jem, JemFixMatch
from geosemi.methods.classification.mixmatch import MixMatch
from geosemi.methods.classification.propagation import Propagate
from geosemi.methods.classification.self_training import CoTraining, SelfTraining
from geosemi.methods.classification.supervised import Supervised as SupervisedClassifier
from geosemi.methods.classification.svm import Ssga, Svm, SvmCoTraining, SvmSelfTraining
from geosemi.methods.classification.vae import VaeMethod
from geosemi.methods.segmentation.auxiliary.methods import (
    BerundaEarlyMethod,
    BerundaLateMethod,
    WNetMethod,
)
from geosemi.methods.segmentation.consistency import Consistency
from geosemi.methods.segmentation.distillation import Distill
from geosemi.methods.segmentation.ensemble import EnsembleMethod
from geosemi.methods.segmentation.forest import ForestMethod
from geosemi.methods.segmentation.probe import ProbeMethod
from geosemi.methods.segmentation.supervised import Supervised
from geosemi.methods.segmentation.unimatch import UniMatch

SEGMENTERS: dict[str, type[Method[Any]]] = {
    "supervised": Supervised,
    "berunda-late": BerundaLateMethod,
    "berunda-early": BerundaEarlyMethod,
    "wnet": WNetMethod,
    "consistency": Consistency,
    "unimatch": UniMatch,
    "ensemble": EnsembleMethod,
    "distill": Distill,
    "forest": ForestMethod,
    "probe": ProbeMethod,
}
CLASSIFIERS: dict[str, type[Method[Any]]] = {
    "supervised": SupervisedClassifier,
    "berunda": Berunda,
    "fixmatch": FixMatch,
    "jem": Jem,
    "jem-fixmatch": JemFixMatch,
    "vae": VaeMethod,
    "propagate": Propagate,
    "degan": Degan,
    "mixmatch": MixMatch,
    "self-training": SelfTraining,
    "co-training": CoTraining,
    "svm": Svm,
    "svm-self-training": SvmSelfTraining,
    "svm-co-training": SvmCoTraining,
    "ssga-e": Ssga,
}


def classifiers_with(ability: Literal["generates", "has_density"]) -> str:
    """List the classification methods that have an ability, for a message."""
    *others, last = (name for name, method in CLASSIFIERS.items() if getattr(method, ability))
    return f"{', '.join(others)} or {last}"
