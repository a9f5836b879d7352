"""The steps before and after training, for whichever task the data has."""

from typing import Any

from datasets_ingest import uris
from datasets_ingest.errors import GeosemiError
from datasets_ingest.patches.store import PatchStore
from geosemi.figures.charts import draw_curves
from geosemi.recipes.config import TrainConfig
from geosemi.workflows.assignment import Assignment
from geosemi.workflows.ingest import AnyStore
from geosemi.workflows.origin import Origin
from geosemi.workflows.patches.classifying import Classifying
from geosemi.workflows.report import METRICS, Report
from geosemi.workflows.run_folder import LOG, RunFolder
from geosemi.workflows.segmenting import Segmenting
from geosemi.workflows.terminal import Terminal


def assign(config: TrainConfig, store: AnyStore, origin: Origin, terminal: Terminal) -> Assignment:
    if isinstance(store, PatchStore):
        return Classifying.of(config, store, origin, terminal)
    return Segmenting.of(config, store, origin, terminal)


def publish(assignment: Assignment, run: RunFolder, out: str, terminal: Terminal) -> Report[Any]:
    """The last checkpoint of `run` -> the model, its predictions, figures and scores in `out`."""
    state = run.checkpoints.load_latest(lambda uri: None)
    if not state or not assignment.config.loop.is_finished(state["step"], state["best"]):
        raise GeosemiError(
            f"The workers' last checkpoint is not in {run.uri}. On several nodes, --out must be "
            "an s3:// URI or a folder that all of them share."
        )
    uris.write_bytes(uris.join(out, "figures/curves.png"), draw_curves(state["history"]))
    if state["step"] < assignment.config.loop.steps:
        terminal.say(f"Validation stopped improving, so training ended at step {state['step']}.")
    terminal.say(f"The model of step {state['best']['step']} was best on validation.")
    return assignment.publish(state, out, terminal)


def show_results(
    assignment: Assignment, metrics: Report[Any], out: str, terminal: Terminal
) -> None:
    terminal.say(f"\n{metrics.table()}\n")
    places = {
        "Model": "model",
        assignment.predictions: "predictions",
        "Figures": "figures",
        "Scores": METRICS,
        "Log": LOG,
    }
    for label, name in places.items():
        terminal.say(f"{label:<9}{uris.join(out, name)}")
