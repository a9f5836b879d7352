"""One file a method: its config, its step, its state. No Ray, no MLflow, no I/O."""

from typing import Any

from geosemi.methods.base import Method
from geosemi.methods.consistency import Consistency
from geosemi.methods.multitask import BerundaEarlyMethod, BerundaLateMethod, WNetMethod
from geosemi.methods.patches.berunda import Berunda
from geosemi.methods.patches.degan import Degan
from geosemi.methods.patches.fixmatch import FixMatch
from geosemi.methods.patches.jem import Jem, JemFixMatch
from geosemi.methods.patches.mixmatch import MixMatch
from geosemi.methods.patches.propagation import Propagate
from geosemi.methods.patches.self_training import CoTraining, SelfTraining
from geosemi.methods.patches.supervised import Supervised as SupervisedClassifier
from geosemi.methods.patches.vae import VaeMethod
from geosemi.methods.segmentation import SegmentationMethod
from geosemi.methods.supervised import Supervised

SEGMENTERS: dict[str, type[SegmentationMethod[Any]]] = {
    "supervised": Supervised,
    "berunda-late": BerundaLateMethod,
    "berunda-early": BerundaEarlyMethod,
    "wnet": WNetMethod,
    "consistency": Consistency,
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
}
