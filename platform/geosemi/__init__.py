"""Learn from Earth imagery with few labels.

The names in `__all__` are the public API. Every submodule is internal.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Imported on first use: readers do without torch, and saved models without Ray and MLflow.
_HOMES = {
    "GeosemiError": "datasets_ingest.errors",
    "analyze": "geosemi.workflows.analysis.analyze",
    "compare": "geosemi.workflows.compare",
    "complete": "geosemi.workflows.patches.complete",
    "evaluate": "geosemi.workflows.evaluate",
    "generate": "geosemi.workflows.patches.generate",
    "ingest": "geosemi.workflows.ingest",
    "load_model": "geosemi.inference.model",
    "ood": "geosemi.workflows.patches.ood",
    "predict": "geosemi.workflows.predict",
    "subsample": "geosemi.workflows.subsample",
    "sweep": "geosemi.workflows.sweeping.sweep",
    "train": "geosemi.workflows.train",
}
__all__ = [*_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'geosemi' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
