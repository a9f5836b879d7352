"""One file a method: its config, its step, its state. No Ray, no MLflow, no I/O."""

from typing import Any

from geosemi.methods.base import Method
from geosemi.methods.berunda import BerundaLateMethod
from geosemi.methods.supervised import Supervised

METHODS: dict[str, type[Method[Any]]] = {
    "supervised": Supervised,
    "berunda-late": BerundaLateMethod,
}
