"""Keeps MLflow up to date with a run."""

from __future__ import annotations

import logging
import platform
import re
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import geosemi
from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage import uris
from geosemi.artifacts.metrics_file import METRICS, Report
from geosemi.artifacts.paths import PACKAGES
from geosemi.artifacts.run_dir import CONFIG, SAMPLES, RunDir, sample_picture
from geosemi.engine.data import AnyStore, identify
from geosemi.methods.base import History
from geosemi.recipes.config import TrainConfig
from geosemi.recipes.recipe import Recipe
from geosemi.reports.pages import REPORT
from geosemi.reports.run_report import list_findings
from geosemi.reports.tables import literal
from geosemi.runtime.resources import TrainPlan
from geosemi.tracking.background_sync import BackgroundSync
from geosemi.tracking.server import page
from geosemi.training.loop import DivergedError

logger = logging.getLogger(__name__)

if TYPE_CHECKING:
    from geosemi.tracking.tracker import Tracker

_LONGEST_NOTE = 5000
_MODEL_NEEDS = (
    "affine",
    "charset-normalizer",
    "fsspec",
    "numpy",
    "pyarrow",
    "pydantic",
    "pyyaml",
    "rasterio",
    "s3fs",
    "safetensors",
    "scikit-learn",
    "scipy",
    "segmentation-models-pytorch",
    "shapely",
    "timm",
    "torch",
)


def run_tags(command: str, config: TrainConfig, store: AnyStore, plan: TrainPlan) -> dict[str, Any]:
    """Describe the data and the hardware.

    They are not parameters, since they may change on resume.
    """
    libraries = ("torch", "ray", "mlflow", "rasterio", "numpy")
    return {
        "mlflow.source.name": f"geosemi {command}",
        "data.source": store.manifest.source,
        "data.store": store.uri,
        "data.fingerprint": store.manifest.fingerprint(),
        "data.generated": str(config.source.data is None).lower(),
        "engine": "local" if plan.in_process else "ray",
        "workers": plan.workers,
        "device": "gpu" if plan.gpu else "cpu",
        "version.geosemi": geosemi.__version__,
        "version.python": platform.python_version(),
        **{f"version.{name}": version(name) for name in libraries},
    }


@dataclass
class SyncedLog(ABC):
    """What MLflow should know of a run or a sweep."""

    tracker: Tracker
    status: str = field(default="RUNNING", kw_only=True)
    notify: Callable[[], None] = field(default=lambda: None, kw_only=True)  # of a change

    @abstractmethod
    def sync(self) -> None:
        """Send whatever MLflow lacks. It runs in another thread, and may be repeated."""

    @abstractmethod
    def resume_advice(self, error: BaseException) -> str | None:
        """Say how to continue after `error`, if that could help."""

    def model_run(self) -> Tracker:
        """Return the MLflow run that holds the model."""
        return self.tracker


@dataclass
class RunLog(SyncedLog):
    run: RunDir
    tags: dict[str, Any]
    steps: int
    metrics: Report[Any] | None = None
    is_complete: bool = False  # in MLflow, since an earlier command
    histories: dict[str, History] = field(default_factory=dict)  # by stage
    _synced: str | None = None  # the status

    def record(self, stage: str, history: History) -> None:
        self.histories = self.histories | {stage: history}
        self.notify()

    def resume_advice(self, error: BaseException) -> str | None:
        advice = f"To continue this run, give the same command --out {self.run.uri}"
        return None if isinstance(error, DivergedError) else advice

    def sync(self) -> None:
        if self.is_complete:
            return
        status, out = self.status, self.run.uri
        if not self._synced:
            self.tracker.set_tags(self.tags | {"out": out})
            self.tracker.log_dataset(self.tags["data.source"], self.tags["data.fingerprint"])
        if status == "FINISHED":
            self._load_earlier_stages()
        for stage, history in self.histories.items():
            prefix = stage and f"{stage}_"
            self.tracker.log_history(
                (step, {prefix + key: value for key, value in values.items()})
                for step, values in history
            )
        log_samples(self.tracker, out)
        if status != self._synced:
            if status == "FINISHED" and self.metrics:
                log_results(self.tracker, out, self.metrics, self.steps)
            self.tracker.set_status(status)
            self._synced = status

    def _load_earlier_stages(self) -> None:
        """Read the histories of stages that an earlier command trained, and may not have sent."""
        for stage in self.run.stages() - self.histories.keys():
            checkpoints = self.run.checkpoints(stage)
            if any(checkpoints.steps()) and (state := checkpoints.load_latest()):
                self.histories = self.histories | {stage: state["history"]}


def open_run_log(
    tracker: Tracker,
    run: RunDir,
    recipe: Recipe,
    config: TrainConfig,
    stores: Sequence[AnyStore],
    plan: TrainPlan,
) -> RunLog:
    """Reopen or create the MLflow run, and write its id and the config to the run's folder."""
    status = tracker.reopen(run.record.mlflow_run) if run.record else None
    if status is None:
        if run.record:
            logger.info("This MLflow experiment does not have the run yet, so it gets a copy.")
        name = f"{config.method} {uris.name(run.uri).removeprefix(f'{recipe.name}-')}"
        tracker.create(name, {"recipe": recipe.name} | config.flat())
    run.write_record(recipe, config, identify(stores, config), tracker.run_id)
    tags, metrics = run_tags("train", config, stores[0], plan), run.metrics()
    is_complete = bool(metrics) and status == "FINISHED"
    return RunLog(
        tracker, run, tags, config.loop.steps if config.has_loop else 1, metrics, is_complete
    )


def log_samples(tracker: Tracker, out: str) -> None:
    """Send the pictures of generated samples that MLflow lacks."""
    folder = uris.join(out, SAMPLES)
    matches = (re.fullmatch(r"step-(\d+)\.png", name) for name in uris.list_files(folder))
    steps = {int(match[1]) for match in matches if match}
    for step in sorted(steps and steps - tracker.pictured_steps()):
        tracker.log_picture("samples", step, uris.read_bytes(sample_picture(folder, step)))


def log_results(tracker: Tracker, out: str, metrics: Report[Any], step: int) -> None:
    """Send the results from the run's folder, so that it can be repeated after an outage."""
    tracker.log_history([(step, metrics.tracked())])
    links = {"Report": REPORT, "Figures": "figures", "Scores": METRICS}
    lines = [f"- {literal(finding)}" for finding in (*list_findings(metrics), *metrics.warnings)]
    if metrics.warnings:
        tracker.set_tags({"warnings": "\n".join(metrics.warnings)[:_LONGEST_NOTE]})
    pages = (
        f"[{title}]({page('', f'{tracker.path}/artifacts/{name}')})"
        for title, name in links.items()
    )
    note = "\n".join([*lines, "", f"{', '.join(pages)}. The run's folder is {literal(out)}"])
    tracker.set_tags({"mlflow.note.content": note[:_LONGEST_NOTE]})
    with local_copy(out, ("figures", "model", CONFIG, METRICS, REPORT)) as folder:
        tracker.log_folder(folder)
        requirements = [f"{name}=={version(name).partition('+')[0]}" for name in _MODEL_NEEDS]
        tracker.log_model(folder / "model", PACKAGES, requirements, step)


@contextmanager
def local_copy(out: str, names: Collection[str]) -> Iterator[Path]:
    """Yield a temporary copy of the named files and folders of `out`."""
    with tempfile.TemporaryDirectory(prefix="geosemi-") as scratch:
        for path, entry in uris.list_files(out).items():
            if path.partition("/")[0] in names:
                uris.copy(entry.uri, uris.join(scratch, path))
        yield Path(scratch)


@contextmanager
def syncing(log: SyncedLog, register: str | None) -> Iterator[None]:
    """Keep MLflow up to date in the background, then set the final status and register the model.

    An outage fails the command only if it keeps the model out of the registry.
    """
    background = BackgroundSync(log.tracker.server, log.sync)
    log.notify = background.notify
    background.notify()
    try:
        yield
        log.status = "FINISHED"
    except BaseException as error:
        log.status = "FAILED" if isinstance(error, Exception) else "KILLED"
        if advice := log.resume_advice(error):
            logger.info(advice)
        raise
    finally:
        outage = background.close()
    if outage and register:
        raise GeosemiError(f"The model is not registered. {outage}")
    if outage:
        logger.warning(f"MLflow does not have these results yet. {outage}")
        return
    logger.info(f"{'MLflow':<9}{log.tracker.location}")
    if register:
        logger.info(f"{'Registry':<9}models:/{register}/{log.model_run().register(register)}")
