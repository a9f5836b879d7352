"""What MLflow is told about a run, at its start and at its end."""

import platform
import tempfile
from importlib.metadata import version
from pathlib import Path
from typing import Any

import geosemi
from datasets_ingest import uris
from geosemi.inference import pyfunc
from geosemi.recipes.config import TrainConfig
from geosemi.tracking.tracker import Tracker
from geosemi.workflows.connection import PACKAGES
from geosemi.workflows.ingest import AnyStore
from geosemi.workflows.report import METRICS, Report
from geosemi.workflows.resources import TrainPlan
from geosemi.workflows.run_folder import CONFIG, RunFolder

_MODEL_NEEDS = (
    "affine",
    "fsspec",
    "numpy",
    "pyarrow",
    "pydantic",
    "pyyaml",
    "rasterio",
    "s3fs",
    "safetensors",
    "timm",
    "torch",
)


def log_start(
    tracker: Tracker, config: TrainConfig, store: AnyStore, plan: TrainPlan, run: RunFolder
) -> None:
    """As tags, since these may change when the run resumes."""
    tracker.set_tags(
        {
            "mlflow.source.name": "geosemi train",
            "out": run.uri,
            "data.source": store.manifest.source,
            "data.store": store.uri,
            "data.fingerprint": store.manifest.fingerprint(),
            "data.generated": str(config.source.data is None).lower(),
            "workers": plan.workers,
            "device": "gpu" if plan.gpu else "cpu",
            "version.geosemi": geosemi.__version__,
            "version.python": platform.python_version(),
            **{
                f"version.{name}": version(name)
                for name in ("torch", "ray", "mlflow", "rasterio", "numpy")
            },
        }
    )
    tracker.set_status("RUNNING")


def log_end(tracker: Tracker, run: RunFolder, metrics: Report[Any], steps: int) -> None:
    """Sends what the run folder holds, so a later command can finish what an outage cut short."""
    if not tracker.has_logged("loss/total", steps) and (
        state := run.checkpoints.load_latest(lambda uri: None)
    ):
        tracker.log_history(state["history"])
    tracker.log_history([(steps, metrics.tracked())])
    with tempfile.TemporaryDirectory(prefix="geosemi-") as scratch:
        for path, entry in uris.list_files(run.uri).items():
            if path.startswith(("figures/", "model/")) or path in (CONFIG, METRICS):
                uris.copy(entry.uri, uris.join(scratch, path))
        tracker.log_folder(Path(scratch))
        requirements = [f"{name}=={version(name).partition('+')[0]}" for name in _MODEL_NEEDS]
        tracker.log_model(Path(scratch, "model"), pyfunc.__name__, PACKAGES, requirements, steps)
    tracker.set_status("FINISHED")
