"""Methods that users bring."""

import re
from typing import Any

from datasets_ingest.errors import GeosemiError
from geosemi.methods.base import Method
from geosemi.methods.classification.base import ClassificationConfig, ClassificationMethod
from geosemi.methods.registry import CLASSIFIERS, SEGMENTERS
from geosemi.methods.segmentation.base import SegmentationConfig, SegmentationMethod
from geosemi.recipes.recipe import CLASSIFICATION, SEGMENTATION, TaskSchema
from geosemi.recipes.sweep import SweepConfig
from geosemi.settings import Settings

_KINDS: list[tuple[type, type[Settings], TaskSchema, dict[str, Any]]] = [
    (SegmentationMethod, SegmentationConfig, SEGMENTATION, SEGMENTERS),
    (ClassificationMethod, ClassificationConfig, CLASSIFICATION, CLASSIFIERS),
]
_ARGUMENTS = {"recipe", "out", "config", "register", "help"}
_ARGUMENTS |= {"search", "sweep_grid", *SweepConfig.fields()}


def register_method(name: str, method: type[Method[Any]]) -> None:
    """Add a training method to its task's recipes, in this process and the runs that it starts.

    Args:
        name: The value of `--method`, in lower case.
        method: A subclass of `SegmentationMethod` or `ClassificationMethod`.
    """
    kind = next((k for k in _KINDS if isinstance(method, type) and issubclass(method, k[0])), None)
    if not kind:
        raise GeosemiError(
            f"{method!r} is not a method. Subclass geosemi.SegmentationMethod or "
            "geosemi.ClassificationMethod."
        )
    base, base_config, task, methods = kind
    is_ours = name in methods and methods[name].__module__.startswith("geosemi.")
    if is_ours or not re.fullmatch(r"[a-z][a-z0-9_-]*", name):
        raise GeosemiError(f"{name!r} is taken, or no name for a method. Use one like my-method.")
    needed = ["config_type", *["uses_unlabelled"] * (task is SEGMENTATION)]
    if lacking := [*method.__abstractmethods__, *(a for a in needed if not hasattr(method, a))]:
        raise GeosemiError(f"{method.__name__} has no {lacking[0]}. Define it in the class.")
    if not issubclass(method.config_type, base_config):
        raise GeosemiError(
            f"The config_type of {method.__name__} must extend {base_config.__name__}."
        )
    if any("fit" in vars(own) for own in method.__mro__[: method.__mro__.index(base)]):
        raise GeosemiError(f"{method.__name__} has a `fit`, which is geosemi's own. Rename it.")
    reserved = {key for part in task.parts.values() for key in part.fields()} | _ARGUMENTS
    if clashes := sorted(method.config_type.fields().keys() & reserved):
        raise GeosemiError(
            f"{method.__name__}'s config field `{clashes[0]}` clashes with the built-in option "
            f"--{clashes[0].replace('_', '-')}. Rename the field."
        )
    methods[name] = method
