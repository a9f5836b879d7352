"""A checked request -> a finished run: ingest, train, export, score, record."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage import uris
from geosemi.artifacts.metrics_file import METRICS, Report
from geosemi.artifacts.run_dir import LOG, SAMPLES, RunDir, locked
from geosemi.console import Terminal
from geosemi.engine.data import StoreOrPlan, data_session, ensure_store, joint_fingerprint
from geosemi.engine.initialisation import PretrainedSource
from geosemi.engine.mlflow_sync import RunLog, conclude, run_tags
from geosemi.engine.progress import follow
from geosemi.engine.ray_train import WorkerError, fit
from geosemi.engine.stages import ENCODER, Stages
from geosemi.recipes.config import ComputeConfig
from geosemi.recipes.recipe import Recipe
from geosemi.runtime.resources import Capacity
from geosemi.tasks.dispatch import make_task, publish, show_results
from geosemi.tracking.background_sync import BackgroundSync
from geosemi.tracking.server import TrackingServer
from geosemi.tracking.tracker import Tracker
from geosemi.training.loop import DivergedError, History


def carry_out(
    chosen: Recipe,
    given: Mapping[str, Any],
    checked: StoreOrPlan,
    pretrained_source: PretrainedSource,
    run: RunDir,
    server: TrackingServer,
    register: str | None,
    terminal: Terminal,
) -> Report[Any]:
    recipe, compute = chosen.name, ComputeConfig.parse(given)
    tracker = Tracker(server, recipe)

    session = data_session(
        checked, run.uri, terminal, run.path(LOG), pretrained_source.extra_stores
    )
    with locked(run.uri), session:
        capacity = Capacity.of_cluster()
        final = chosen.configure(given, "paper" if capacity.uses_gpu(compute) else "cpu")
        plan = capacity.plan_training(final.compute, final.feed.batch_size)
        store = ensure_store(checked, terminal)
        fingerprint = joint_fingerprint(store, pretrained_source.extra_stores)
        run.check_data(store.manifest.source, fingerprint)
        task = make_task(final, store, pretrained_source, terminal)

        status = tracker.reopen(run.record.mlflow_run) if run.record else None
        if status is None:
            if run.record:
                terminal.say("This MLflow experiment does not have the run yet, so it gets a copy.")
            name = f"{final.method} {uris.name(run.uri).removeprefix(f'{recipe}-')}"
            tracker.create(name, {"recipe": recipe} | final.flat())
        run.write_record(chosen, final, fingerprint, tracker.run_id)
        tags, steps = run_tags("train", final, store, plan), task.config.loop.steps
        log, outage = RunLog(tracker, run.uri, tags, steps), None
        if uris.find_file(run.path(METRICS)):
            terminal.say(f"\nThe run in {run.uri} has finished already.")
            log.metrics = task.report_type.read(run.path(METRICS))
        if not log.metrics or status != "FINISHED":
            courier = BackgroundSync(server, log.sync, terminal.say)

            def record(stage: str, history: History) -> None:
                log.histories = log.histories | {stage: history}
                courier.notify()

            stages = Stages(run, plan, terminal, partial(record, ENCODER))
            try:
                if not log.metrics:
                    courier.notify()
                    terminal.say(
                        f"\nTraining {final.method}, {final.selection.profile} profile, on {plan}.\n"
                        f"Run: {run.uri}\nMLflow: {tracker.location}"
                    )
                    if not stages.is_finished(task):
                        events = fit(task, plan, run.checkpoints, run.path(SAMPLES))
                        follow(events, steps, terminal, partial(record, ""))
                for stage, kept in (("", run.checkpoints), (ENCODER, stages.checkpoints(ENCODER))):
                    if stage not in log.histories and (state := kept.load_latest(lambda uri: None)):
                        record(stage, state.pop("history"))
                        del state
                log.metrics = log.metrics or publish(task, pretrained_source, stages, run.uri)
                log.status = "FINISHED"
            except BaseException as error:
                log.status = "FAILED" if isinstance(error, Exception) else "KILLED"
                if not isinstance(error, DivergedError):
                    terminal.say(f"To continue this run, give the same command --out {run.uri}")
                if isinstance(error, WorkerError):
                    message = f"Training failed: {error} The details are in {run.path(LOG)}"
                    raise GeosemiError(message) from error
                raise
            finally:
                outage = courier.close()

    show_results(task, log.metrics, run.uri, terminal)
    conclude(tracker, outage, register, terminal)
    return log.metrics
