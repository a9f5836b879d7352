"""What every run ends with: its curves, its report, and the list of its files."""

import logging
from typing import Any

from datasets_ingest.storage import uris
from geosemi.artifacts.metrics_file import METRICS, Metrics, Report
from geosemi.artifacts.run_dir import LOG, REVIEW_FILE
from geosemi.engine.run import FolderRun
from geosemi.figures.charts import draw_curves
from geosemi.inference.classification.card import ClassifierCard
from geosemi.inference.model_files import CARD
from geosemi.inference.segmentation.model import ModelCard
from geosemi.methods.base import Fit
from geosemi.reports.pages import REPORT
from geosemi.reports.run_report import write_report

logger = logging.getLogger(__name__)


def write_figures(fit: Fit, run: FolderRun, out: str) -> None:
    """Draw the curves, and copy the figures of the training if `out` is another folder."""
    for stage, history in fit.curves.items():
        name = "_".join(filter(None, ("curves", stage)))
        uris.write_bytes(run.folder.path(f"figures/{name}.png"), draw_curves(history))
    if out != run.folder.uri:
        for name, entry in uris.list_files(run.folder.path("figures")).items():
            uris.copy(entry.uri, uris.join(out, "figures", name))


def report(metrics: Report[Any], out: str) -> None:
    kind = ModelCard if isinstance(metrics, Metrics) else ClassifierCard
    card = kind.read(uris.join(out, "model", CARD))
    write_report(out, metrics, card.legend, f"{uris.name(out)}: {card.method}")


def show_results(metrics: Report[Any], out: str) -> None:
    logger.info(f"\n{metrics.table()}\n")
    if not uris.find_file(out, REPORT):  # the run is older than reports, or was killed just then
        report(metrics, out)
    predictions = "Maps" if isinstance(metrics, Metrics) else "Tables"
    names = {"Report": REPORT, "Model": "model", predictions: "predictions", "Figures": "figures"}
    optional = {"Review": REVIEW_FILE, "Log": LOG}
    names |= {"Scores": METRICS} | {k: v for k, v in optional.items() if uris.find_file(out, v)}
    for label, name in names.items():
        logger.info(f"{label:<9}{uris.join(out, name)}")
