"""The steps before and after training, for whichever task the data has."""

import logging
from collections.abc import Sequence
from typing import Any

from datasets_ingest.storage import uris
from datasets_ingest.stores.patches import PatchStore
from datasets_ingest.stores.scenes import Store
from geosemi.artifacts.metrics_file import METRICS, Metrics, Report
from geosemi.artifacts.run_dir import LOG
from geosemi.engine.data import AnyStore
from geosemi.engine.initialisation import PretrainedSource
from geosemi.engine.task import Task
from geosemi.engine.trainer import Trainer
from geosemi.figures.charts import draw_curves
from geosemi.inference.classification.card import ClassifierCard
from geosemi.inference.model_files import CARD
from geosemi.inference.segmentation.model import ModelCard
from geosemi.recipes.config import TrainConfig
from geosemi.reports.pages import REPORT
from geosemi.reports.run_report import write_report
from geosemi.tasks.classification.task import ClassificationTask
from geosemi.tasks.segmentation.task import SegmentationTask
from geosemi.training.checkpoints import State

logger = logging.getLogger(__name__)


def make_task(
    config: TrainConfig, stores: Sequence[AnyStore], pretrained: PretrainedSource
) -> Task:
    """Bind a config to its store. Any further stores hold extra unlabelled patches."""
    store, *others = stores
    if isinstance(store, Store):
        return SegmentationTask.of(config, store, pretrained)
    extra = [other for other in others if isinstance(other, PatchStore) and config.extra_sources]
    return ClassificationTask.of(config, store, extra, pretrained)


def export_and_evaluate(task: Task, state: State, trainer: Trainer, out: str) -> Report[Any]:
    """Turn a run's last checkpoint into the model, predictions, figures and scores in `out`."""
    run = trainer.run
    if task.config.has_loop:
        uris.write_bytes(run.path("figures/curves.png"), draw_curves(state["history"]))
    if state["step"] < task.config.loop.steps:
        logger.info(f"Validation stopped improving, so training ended at step {state['step']}.")
    if task.config.has_loop and not task.config.flat().get("folds"):
        logger.info(f"The model of step {state['best']['step']} was best on validation.")
    task = task.run_later_stages(state, trainer)
    if out != run.uri:
        for name, entry in uris.list_files(run.path("figures")).items():
            uris.copy(entry.uri, uris.join(out, "figures", name))
    metrics = task.export_and_evaluate(state, trainer.executor, out)
    _write_report(out, metrics)
    return metrics


def _write_report(out: str, metrics: Report[Any]) -> None:
    kind = ModelCard if isinstance(metrics, Metrics) else ClassifierCard
    card = kind.read(uris.join(out, "model", CARD))
    write_report(out, metrics, card.legend, f"{uris.name(out)}: {card.method}")


def show_results(task: Task, metrics: Report[Any], out: str) -> None:
    logger.info(f"\n{metrics.table()}\n")
    if not uris.find_file(out, REPORT):  # the run is older than reports, or was killed just then
        _write_report(out, metrics)
    names = {
        "Report": REPORT,
        "Model": "model",
        task.predictions: "predictions",
        "Figures": "figures",
    }
    names |= {"Scores": METRICS} | ({"Log": LOG} if uris.find_file(out, LOG) else {})
    for label, name in names.items():
        logger.info(f"{label:<9}{uris.join(out, name)}")
