"""The training that follows a run's first. Each stage has checkpoints, so none is done twice."""

from collections.abc import Callable
from dataclasses import dataclass

from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage import uris
from geosemi.artifacts.run_dir import RunDir
from geosemi.console import Terminal
from geosemi.engine.progress import follow
from geosemi.engine.ray_train import fit
from geosemi.engine.task import Task
from geosemi.figures.charts import draw_curves
from geosemi.runtime.resources import TrainPlan
from geosemi.training.checkpoints import Checkpoints, State
from geosemi.training.loop import History

ENCODER = "encoder"


@dataclass(frozen=True)
class Stages:
    run: RunDir
    plan: TrainPlan
    terminal: Terminal
    record: Callable[[History], None] = lambda history: None

    def checkpoints(self, name: str) -> Checkpoints:
        return Checkpoints(self.run.path(f"checkpoints/{name}"))

    def is_finished(self, task: Task) -> bool:
        """The run's first training. Workers would start only to find that out."""
        at_end = task.config.loop.steps in self.run.checkpoints.steps()
        return at_end and bool(_finished(task, self.run.checkpoints))

    def last_state(self, task: Task, checkpoints: Checkpoints) -> State:
        if state := _finished(task, checkpoints):
            return state
        raise GeosemiError(
            f"The workers' last checkpoint is not in {self.run.uri}. On several nodes, --out must "
            "be an s3:// URI or a folder that all of them share."
        )

    def train_encoder(self, task: Task) -> State:
        """Its last checkpoint."""
        config, checkpoints = task.config, self.checkpoints(ENCODER)
        if state := _finished(task, checkpoints):
            self.terminal.say(f"{config.method_config.encoder} is fine-tuned already.")
        else:
            self.launch(task, checkpoints)
            state = self.last_state(task, checkpoints)
        curves = self.run.path(f"figures/curves_{ENCODER}.png")
        uris.write_bytes(curves, draw_curves(state["history"]))
        return state

    def launch(self, task: Task, checkpoints: Checkpoints) -> None:
        """On as many of the run's workers as can share its batch evenly."""
        config = task.config
        sharing = (n for n in range(self.plan.workers, 0, -1) if not config.feed.batch_size % n)
        plan = self.plan._replace(workers=next(sharing))
        self.terminal.say(f"\nFine-tuning {config.method_config.encoder} on {plan}.")
        follow(fit(task, plan, checkpoints), config.loop.steps, self.terminal, self.record)


def _finished(task: Task, checkpoints: Checkpoints) -> State | None:
    state = checkpoints.load_latest(lambda uri: None)
    is_last = state and task.config.loop.is_finished(state["step"], state["best"])
    return state if is_last else None
