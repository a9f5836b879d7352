"""A checked request -> a finished run: ingest, train, export, score, record."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from datasets_ingest import uris
from datasets_ingest.errors import GeosemiError
from datasets_ingest.patches.store import PatchStore
from geosemi.figures.charts import draw_curves
from geosemi.recipes.config import ComputeConfig, Recipe, TrainConfig
from geosemi.tracking.server import TrackingServer
from geosemi.tracking.tracker import Tracker
from geosemi.training.loop import DivergedError
from geosemi.workflows import places
from geosemi.workflows.assignment import Assignment
from geosemi.workflows.connection import ray_session
from geosemi.workflows.fit import fit
from geosemi.workflows.ingest import AnyStore, Checked, finish_data
from geosemi.workflows.origin import Origin
from geosemi.workflows.patches.classifying import Classifying
from geosemi.workflows.report import METRICS, Report
from geosemi.workflows.resources import Capacity
from geosemi.workflows.run_folder import LOG, RunFolder
from geosemi.workflows.run_log import log_end, log_start
from geosemi.workflows.segmenting import Segmenting
from geosemi.workflows.terminal import Terminal


def carry_out(
    chosen: Recipe,
    given: Mapping[str, Any],
    checked: Checked,
    origin: Origin,
    run: RunFolder,
    terminal: Terminal,
) -> Report[Any]:
    recipe, compute = chosen.name, ComputeConfig.parse(given)
    tracker = Tracker(TrackingServer(places.local_runs_root()), recipe)

    with run.locked(), ray_session(terminal, run.path(LOG)):
        capacity = Capacity.of_cluster()
        final = chosen.configure(given, "paper" if capacity.uses_gpu(compute) else "cpu")
        plan = capacity.plan_training(final.compute, final.feed.batch_size)
        store = finish_data(checked, terminal)
        fingerprint = store.manifest.fingerprint()
        run.check_data(store.manifest.source, fingerprint)
        assignment = _assign(final, store, origin, terminal)

        status = tracker.reopen(run.record.mlflow_run) if run.record else None
        if status is None:
            if run.record:
                terminal.say("This MLflow experiment does not have the run yet, so it gets a copy.")
            name = f"{final.method} {uris.name(run.uri).removeprefix(f'{recipe}-')}"
            tracker.create(name, {"recipe": recipe} | final.flat())
        run.claim(chosen, final, fingerprint, tracker.run_id)
        if finished := uris.find_file(run.path(METRICS)):
            terminal.say(f"\nThe run in {run.uri} has finished already.")
            metrics = assignment.report_type.read(run.path(METRICS))
        if not finished or status != "FINISHED":
            with _noting_an_early_end(run, tracker, terminal):
                log_start(tracker, final, store, plan, run)
                if not finished:
                    terminal.say(
                        f"\nTraining {final.method}, {final.choice.profile} profile, on {plan}.\n"
                        f"Run: {run.uri}\nMLflow: {tracker.location}"
                    )
                    fit(assignment, plan, run, tracker, terminal)
                    metrics = _publish(assignment, run, terminal)
                log_end(tracker, run, metrics, assignment.config.loop.steps)

    terminal.say(f"\n{metrics.table()}\n")
    places_shown = {
        "Model": "model",
        assignment.predictions: "predictions",
        "Figures": "figures",
        "Scores": METRICS,
        "Log": LOG,
    }
    for label, name in places_shown.items():
        terminal.say(f"{label:<9}{run.path(name)}")
    terminal.say(f"{'MLflow':<9}{tracker.location}")
    return metrics


def _assign(config: TrainConfig, store: AnyStore, origin: Origin, terminal: Terminal) -> Assignment:
    if isinstance(store, PatchStore):
        return Classifying.of(config, store, origin, terminal)
    return Segmenting.of(config, store, origin, terminal)


def _publish(assignment: Assignment, run: RunFolder, terminal: Terminal) -> Report[Any]:
    state = run.checkpoints.load_latest(lambda uri: None)
    if not state or not assignment.config.loop.is_finished(state["step"], state["best"]):
        raise GeosemiError(
            f"The workers' last checkpoint is not in {run.uri}. On several nodes, --out must be "
            "an s3:// URI or a folder that all of them share."
        )
    uris.write_bytes(run.path("figures/curves.png"), draw_curves(state["history"]))
    if state["step"] < assignment.config.loop.steps:
        terminal.say(f"Validation stopped improving, so training ended at step {state['step']}.")
    terminal.say(f"The model of step {state['best']['step']} was best on validation.")
    return assignment.publish(state, run.uri, terminal)


@contextmanager
def _noting_an_early_end(run: RunFolder, tracker: Tracker, terminal: Terminal) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        if not isinstance(error, DivergedError):
            terminal.say(f"To continue this run, give the same command --out {run.uri}")
        with suppress(GeosemiError):  # the first error is the one to show
            tracker.set_status("FAILED" if isinstance(error, Exception) else "KILLED")
        raise
