"""The steps before and after training, for whichever task the data has."""

from typing import Any

from datasets_ingest.storage import uris
from datasets_ingest.stores.patches import PatchStore
from geosemi.artifacts.metrics_file import METRICS, Report
from geosemi.artifacts.run_dir import LOG
from geosemi.console import Terminal
from geosemi.engine.data import AnyStore
from geosemi.engine.initialisation import Origin
from geosemi.engine.stages import Stages
from geosemi.engine.task import Assignment
from geosemi.figures.charts import draw_curves
from geosemi.methods.classification.degan_config import DeganConfig
from geosemi.recipes.config import TrainConfig
from geosemi.tasks.classification.degan_stages import fuse
from geosemi.tasks.classification.task import Classifying
from geosemi.tasks.segmentation.task import Segmenting


def assign(config: TrainConfig, store: AnyStore, origin: Origin, terminal: Terminal) -> Assignment:
    if isinstance(store, PatchStore):
        return Classifying.of(config, store, origin, terminal)
    return Segmenting.of(config, store, origin, terminal)


def publish(assignment: Assignment, origin: Origin, stages: Stages, out: str) -> Report[Any]:
    """A run's last checkpoint -> the model, its predictions, figures and scores in `out`."""
    state, terminal = stages.last_state(assignment, stages.run.checkpoints), stages.terminal
    uris.write_bytes(uris.join(out, "figures/curves.png"), draw_curves(state["history"]))
    if state["step"] < assignment.config.loop.steps:
        terminal.say(f"Validation stopped improving, so training ended at step {state['step']}.")
    terminal.say(f"The model of step {state['best']['step']} was best on validation.")
    if isinstance(assignment, Classifying) and isinstance(assignment.config.options, DeganConfig):
        assignment = fuse(assignment, state, origin, stages)
    if out != stages.run.uri:
        for name, entry in uris.list_files(stages.run.path("figures")).items():
            uris.copy(entry.uri, uris.join(out, "figures", name))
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
