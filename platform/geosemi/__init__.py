"""Learn from Earth imagery with few labels.

The names in `__all__` are the public API, which docs/python.md describes. Every submodule is
internal. `__init__.pyi` repeats them for editors and type checkers.
"""

from importlib import import_module
from typing import Any

__version__ = "0.2.0"

# Imported on first use: readers do without torch, and saved models without Ray and MLflow.
_HOMES = {
    "Batch": "geosemi.methods.base",
    "ClassificationConfig": "geosemi.methods.classification.base",
    "ClassificationMethod": "geosemi.methods.classification.base",
    "ClassifierModel": "geosemi.inference.classification.model",
    "GeosemiError": "datasets_ingest.errors",
    "GeosemiWarning": "datasets_ingest.errors",
    "Model": "geosemi.inference.segmentation.model",
    "Result": "geosemi.artifacts.result",
    "SegmentationConfig": "geosemi.methods.segmentation.base",
    "SegmentationMethod": "geosemi.methods.segmentation.base",
    "analyze": "geosemi.workflows.analyze",
    "areas": "geosemi.workflows.areas",
    "assess": "geosemi.workflows.assess",
    "change": "geosemi.workflows.change",
    "compare": "geosemi.workflows.compare",
    "complete": "geosemi.workflows.complete",
    "evaluate": "geosemi.workflows.evaluate",
    "export": "geosemi.workflows.export",
    "fetch": "geosemi.workflows.fetch",
    "generate": "geosemi.workflows.generate",
    "ingest": "geosemi.workflows.ingest",
    "label": "geosemi.workflows.label",
    "load_model": "geosemi.inference.loading",
    "main": "geosemi.cli",
    "ood": "geosemi.workflows.ood",
    "predict": "geosemi.workflows.predict",
    "register_method": "geosemi.recipes.registry",
    "sample": "geosemi.workflows.sample",
    "subsample": "geosemi.workflows.subsample",
    "suggest": "geosemi.workflows.suggest",
    "sweep": "geosemi.workflows.sweep",
    "train": "geosemi.workflows.train",
}
__all__ = [*_HOMES]


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'geosemi' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
