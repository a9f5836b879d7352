"""The steps before and after training, for whichever task the data has."""

from typing import Any

from datasets_ingest.storage import uris
from datasets_ingest.stores.patches import PatchStore
from geosemi.artifacts.metrics_file import METRICS, Report
from geosemi.artifacts.run_dir import LOG
from geosemi.console import Terminal
from geosemi.engine.data import AnyStore
from geosemi.engine.initialisation import PretrainedSource
from geosemi.engine.stages import Stages
from geosemi.engine.task import Task
from geosemi.figures.charts import draw_curves
from geosemi.methods.classification.degan_config import DeganConfig
from geosemi.recipes.config import TrainConfig
from geosemi.tasks.classification.degan_stages import fuse
from geosemi.tasks.classification.task import ClassificationTask
from geosemi.tasks.segmentation.task import SegmentationTask


def make_task(
    config: TrainConfig, store: AnyStore, pretrained_source: PretrainedSource, terminal: Terminal
) -> Task:
    if isinstance(store, PatchStore):
        return ClassificationTask.of(config, store, pretrained_source, terminal)
    return SegmentationTask.of(config, store, pretrained_source, terminal)


def publish(
    task: Task, pretrained_source: PretrainedSource, stages: Stages, out: str
) -> Report[Any]:
    """A run's last checkpoint -> the model, its predictions, figures and scores in `out`."""
    state, terminal = stages.last_state(task, stages.run.checkpoints), stages.terminal
    uris.write_bytes(uris.join(out, "figures/curves.png"), draw_curves(state["history"]))
    if state["step"] < task.config.loop.steps:
        terminal.say(f"Validation stopped improving, so training ended at step {state['step']}.")
    terminal.say(f"The model of step {state['best']['step']} was best on validation.")
    if isinstance(task, ClassificationTask) and isinstance(task.config.method_config, DeganConfig):
        task = fuse(task, state, pretrained_source, stages)
    if out != stages.run.uri:
        for name, entry in uris.list_files(stages.run.path("figures")).items():
            uris.copy(entry.uri, uris.join(out, "figures", name))
    return task.publish(state, out, terminal)


def show_results(task: Task, metrics: Report[Any], out: str, terminal: Terminal) -> None:
    terminal.say(f"\n{metrics.table()}\n")
    places = {
        "Model": "model",
        task.predictions: "predictions",
        "Figures": "figures",
        "Scores": METRICS,
        "Log": LOG,
    }
    for label, name in places.items():
        terminal.say(f"{label:<9}{uris.join(out, name)}")
