"""A checked request -> a finished run: ingest, train, export, score, record."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from datasets_ingest import uris
from datasets_ingest.errors import GeosemiError
from datasets_ingest.ingest import IngestPlan
from datasets_ingest.store import Store
from geosemi.feed.sampler import labelled_areas
from geosemi.methods import METHODS
from geosemi.recipes.config import ComputeConfig, Recipe, TrainConfig
from geosemi.tracking.server import TrackingServer
from geosemi.tracking.tracker import Tracker
from geosemi.training.loop import DivergedError
from geosemi.workflows import places
from geosemi.workflows.connection import ray_session
from geosemi.workflows.export import export_and_score
from geosemi.workflows.fit import fit
from geosemi.workflows.ingest import finish_data
from geosemi.workflows.origin import Origin
from geosemi.workflows.resources import Capacity
from geosemi.workflows.run_folder import LOG, RunFolder
from geosemi.workflows.run_log import log_end, log_start
from geosemi.workflows.scoring import METRICS, Metrics
from geosemi.workflows.terminal import Terminal


def carry_out(
    chosen: Recipe,
    given: Mapping[str, Any],
    checked: Store | IngestPlan,
    origin: Origin,
    run: RunFolder,
    terminal: Terminal,
) -> Metrics:
    recipe, compute = chosen.name, ComputeConfig.parse(given)
    tracker = Tracker(TrackingServer(places.local_runs_root()), recipe)

    with run.locked(), ray_session(terminal, run.path(LOG)):
        capacity = Capacity.of_cluster()
        final = chosen.configure(given, "paper" if capacity.uses_gpu(compute) else "cpu")
        plan = capacity.plan_training(final.compute, final.feed.batch_size)
        store = finish_data(checked, terminal)
        _check_trainable(store, final, terminal)
        fingerprint = store.manifest.fingerprint()
        run.check_data(store.manifest.source, fingerprint)
        start = origin.fit_to(store.manifest, final, terminal)

        status = tracker.reopen(run.record.mlflow_run) if run.record else None
        if status is None:
            if run.record:
                terminal.say("This MLflow experiment does not have the run yet, so it gets a copy.")
            name = f"{final.method} {uris.name(run.uri).removeprefix(f'{recipe}-')}"
            tracker.create(name, {"recipe": recipe} | final.flat())
        run.claim(chosen, final, fingerprint, tracker.run_id)
        if finished := uris.find_file(run.path(METRICS)):
            terminal.say(f"\nThe run in {run.uri} has finished already.")
            metrics = Metrics.read(run.path(METRICS))
        if not finished or status != "FINISHED":
            with _noting_an_early_end(run, tracker, terminal):
                log_start(tracker, final, store, plan, run)
                if not finished:
                    terminal.say(
                        f"\nTraining {final.method}, {final.choice.profile} profile, on {plan}.\n"
                        f"Run: {run.uri}\nMLflow: {tracker.location}"
                    )
                    fit(final, store, start, plan, run, tracker, terminal)
                    metrics = export_and_score(final, store, start, run, terminal)
                log_end(tracker, run, metrics, final.loop.steps)

    terminal.say(f"\n{metrics.table()}\n")
    places_shown = {
        "Model": "model",
        "Maps": "predictions",
        "Figures": "figures",
        "Scores": METRICS,
        "Log": LOG,
    }
    for label, name in places_shown.items():
        terminal.say(f"{label:<9}{run.path(name)}")
    terminal.say(f"{'MLflow':<9}{tracker.location}")
    return metrics


def _check_trainable(store: Store, config: TrainConfig, terminal: Terminal) -> None:
    manifest = store.manifest
    if config.feed.oracle and not manifest.scorable("unlabeled"):
        raise GeosemiError(
            f"--oracle learns from the masks of the unlabelled split, but {manifest.source} has "
            "none. Add them, as unlabeled/masks/, or leave --oracle out."
        )
    if not labelled_areas(manifest, config.feed):
        raise GeosemiError(
            f"{manifest.source} has no labelled pixel to train on. Add images with masks to its "
            "labelled split."
        )
    if len(manifest.legend.classes) < 2:
        raise GeosemiError(
            f"The masks in {manifest.source} have one class, {manifest.legend.values[0]}. If an "
            f"ignored value {list(manifest.legend.ignored)} is the background, make it a class "
            "with --classes."
        )
    if not manifest.scorable("val"):
        raise GeosemiError(
            f"{manifest.source} has too little labelled ground to hold some out for validation. "
            "Label more, or add val/images and val/masks."
        )
    if METHODS[config.method].uses_unlabelled and not manifest.split("unlabeled"):
        terminal.say("There are no unlabelled images, so the labelled ones stand in for them.")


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
