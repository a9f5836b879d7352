"""Learn from Earth imagery with few labels.

The names in `__all__` are the public API, which docs/python.md describes. Every submodule is
internal. `__init__.pyi` repeats them for editors and type checkers.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Imported on first use: readers do without torch, and saved models without Ray and MLflow.
_HOMES = {
    "Batch": "geosemi.methods.base",
    "ClassificationConfig": "geosemi.methods.patches.base",
    "ClassificationMethod": "geosemi.methods.patches.base",
    "ClassifierModel": "geosemi.inference.patches.model",
    "GeosemiError": "datasets_ingest.errors",
    "Model": "geosemi.inference.model",
    "Result": "geosemi.workflows.result",
    "SegmentationConfig": "geosemi.methods.segmentation",
    "SegmentationMethod": "geosemi.methods.segmentation",
    "analyze": "geosemi.workflows.analysis.analyze",
    "compare": "geosemi.workflows.compare",
    "complete": "geosemi.workflows.patches.complete",
    "evaluate": "geosemi.workflows.evaluate",
    "generate": "geosemi.workflows.patches.generate",
    "ingest": "geosemi.workflows.ingest",
    "load_model": "geosemi.inference.loading",
    "main": "geosemi.cli",
    "ood": "geosemi.workflows.patches.ood",
    "predict": "geosemi.workflows.predict",
    "register_method": "geosemi.recipes.registry",
    "subsample": "geosemi.workflows.subsample",
    "sweep": "geosemi.workflows.sweeping.sweep",
    "train": "geosemi.workflows.train",
}
__all__ = [*_HOMES]


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'geosemi' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
