"""One file a method: its config, its step, its state. No Ray, no MLflow, no I/O."""

from typing import Any

from geosemi.methods.consistency import Consistency
from geosemi.methods.multitask import BerundaEarlyMethod, BerundaLateMethod, WNetMethod
from geosemi.methods.segmentation import SegmentationMethod
from geosemi.methods.supervised import Supervised

METHODS: dict[str, type[SegmentationMethod[Any]]] = {
    "supervised": Supervised,
    "berunda-late": BerundaLateMethod,
    "berunda-early": BerundaEarlyMethod,
    "wnet": WNetMethod,
    "consistency": Consistency,
}
