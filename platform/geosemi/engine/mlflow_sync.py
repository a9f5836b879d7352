"""What MLflow is told about a run."""

import platform
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import geosemi
from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage import uris
from geosemi.artifacts.metrics_file import METRICS, Report
from geosemi.artifacts.run_dir import CONFIG, SAMPLES, sample_picture
from geosemi.console import Terminal
from geosemi.engine.data import AnyStore
from geosemi.inference import pyfunc
from geosemi.recipes.config import TrainConfig
from geosemi.runtime.resources import TrainPlan
from geosemi.runtime.session import PACKAGES
from geosemi.tracking.tracker import Tracker
from geosemi.training.loop import History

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


def run_tags(command: str, config: TrainConfig, store: AnyStore, plan: TrainPlan) -> dict[str, Any]:
    """Not parameters, since these may change when the run resumes."""
    libraries = ("torch", "ray", "mlflow", "rasterio", "numpy")
    return {
        "mlflow.source.name": f"geosemi {command}",
        "data.source": store.manifest.source,
        "data.store": store.uri,
        "data.fingerprint": store.manifest.fingerprint(),
        "data.generated": str(config.source.data is None).lower(),
        "workers": plan.workers,
        "device": "gpu" if plan.gpu else "cpu",
        "version.geosemi": geosemi.__version__,
        "version.python": platform.python_version(),
        **{f"version.{name}": version(name) for name in libraries},
    }


@dataclass
class RunLog:
    """The run as it stands. `sync` brings MLflow up to date, from another thread."""

    tracker: Tracker
    out: str
    tags: dict[str, Any]
    steps: int
    histories: dict[str, History] = field(default_factory=dict)  # by stage. The first is ""
    metrics: Report[Any] | None = None
    status: str = "RUNNING"
    _synced: str | None = None

    def sync(self) -> None:
        status = self.status
        if not self._synced:
            self.tracker.set_tags(self.tags | {"out": self.out})
        for stage, history in self.histories.items():
            prefix = stage and f"{stage}_"
            self.tracker.log_history(
                (step, {prefix + key: value for key, value in values.items()})
                for step, values in history
            )
        log_samples(self.tracker, self.out, self.histories.get("", ()))
        if status != self._synced:
            if status == "FINISHED" and self.metrics:
                log_results(self.tracker, self.out, self.metrics, self.steps)
            self.tracker.set_status(status)
            self._synced = status


def log_samples(tracker: Tracker, out: str, history: History) -> None:
    """A method that measures its samples' diversity has left a picture of them at that step."""
    steps = {step for step, values in history if "diversity/spread" in values}
    for step in sorted(steps and steps - tracker.pictured_steps()):
        if found := uris.find_file(sample_picture(uris.join(out, SAMPLES), step)):
            tracker.log_picture("samples", step, uris.read_bytes(found.uri))


def log_results(tracker: Tracker, out: str, metrics: Report[Any], step: int) -> None:
    """Sends what the folder holds, so a later command can finish what an outage cut short."""
    tracker.log_history([(step, metrics.tracked())])
    with local_copy(out, ("figures", "model", CONFIG, METRICS)) as folder:
        tracker.log_folder(folder)
        requirements = [f"{name}=={version(name).partition('+')[0]}" for name in _MODEL_NEEDS]
        tracker.log_model(folder / "model", pyfunc.__name__, PACKAGES, requirements, step)


@contextmanager
def local_copy(out: str, names: Collection[str]) -> Iterator[Path]:
    """Of those files and folders of `out` that exist."""
    with tempfile.TemporaryDirectory(prefix="geosemi-") as scratch:
        for path, entry in uris.list_files(out).items():
            if path.partition("/")[0] in names:
                uris.copy(entry.uri, uris.join(scratch, path))
        yield Path(scratch)


def conclude(
    tracker: Tracker,
    outage: GeosemiError | None,
    register: str | None,
    terminal: Terminal,
    with_model: Tracker | None = None,
) -> None:
    """An outage fails the command only if it kept the model out of the registry."""
    if outage and register:
        raise GeosemiError(f"The model is not registered. {outage}")
    if outage:
        terminal.say(f"\nWarning: MLflow does not have these results yet. {outage}")
        return
    terminal.say(f"{'MLflow':<9}{tracker.location}")
    if register:
        number = (with_model or tracker).register(register)
        terminal.say(f"{'Registry':<9}models:/{register}/{number}")
