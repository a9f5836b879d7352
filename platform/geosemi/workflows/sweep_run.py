"""A checked sweep -> its trials, and its winner or its table."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from datasets_ingest.errors import counted
from datasets_ingest.storage import uris
from datasets_ingest.stores.patches import PatchStore
from geosemi.artifacts.metrics_file import METRICS, read_report
from geosemi.artifacts.run_dir import LOG, RunDir, locked, write_config
from geosemi.artifacts.sweep_dir import BEST, TABLE, SweepDir
from geosemi.console import Terminal
from geosemi.engine.data import StoreOrPlan, data_session, ensure_store, joint_fingerprint
from geosemi.engine.initialisation import PretrainedSource
from geosemi.engine.mlflow_sync import conclude, run_tags
from geosemi.recipes.config import ComputeConfig
from geosemi.recipes.sweep import Sweep
from geosemi.runtime.resources import Capacity
from geosemi.tasks.dispatch import show_results
from geosemi.tracking.background_sync import BackgroundSync
from geosemi.tracking.server import TrackingServer
from geosemi.tracking.tracker import Tracker
from geosemi.tuning.controller import SweepController, settings_now
from geosemi.tuning.mlflow_sync import SweepLog
from geosemi.tuning.ray_tune import run_trials
from geosemi.tuning.search import count_trials
from geosemi.tuning.summary import draw_search, write_trials
from geosemi.tuning.trial import SweepContext
from geosemi.workflows.compare import compare_runs


def carry_out(
    sweep: Sweep,
    checked: StoreOrPlan,
    pretrained_sources: Mapping[tuple[Any, ...], PretrainedSource],
    sweep_dir: SweepDir,
    server: TrackingServer,
    register: str | None,
    terminal: Terminal,
) -> dict[str, Any]:
    tracker, compute = Tracker(server, sweep.recipe.name), ComputeConfig.parse(sweep.given)
    extra_stores = max(
        (pretrained_source.extra_stores for pretrained_source in pretrained_sources.values()),
        key=len,
    )  # some use none
    with (
        locked(sweep_dir.uri),
        data_session(checked, sweep_dir.uri, terminal, sweep_dir.path(LOG), extra_stores),
    ):
        capacity = Capacity.of_cluster()
        if not sweep_dir.record:
            sweep = replace(sweep, profile="paper" if capacity.uses_gpu(compute) else "cpu")
        first, total = sweep.check()[0], count_trials(sweep, sweep_dir.trials)
        # A search learns only from the trials that are over.
        useful = total if sweep.space.grid else -(-total // 2)
        concurrent = capacity.trials_at_once(compute, sweep.config.concurrent, useful)
        share = compute.model_copy(update={"workers": compute.workers or 1})
        plan = capacity.plan_training(share, first.feed.batch_size, concurrent)
        store = ensure_store(checked, terminal)
        sweep_dir.check_data(
            store.manifest.source, fingerprint := joint_fingerprint(store, extra_stores)
        )
        if isinstance(store, PatchStore) and store is not checked:
            sweep.check_data(store)
        shared = SweepContext(sweep.recipe, store, pretrained_sources, plan, bool(sweep.space.grid))
        task = shared.task(first.flat(), terminal)  # data that no trial could use

        _open_parent(sweep, sweep_dir, tracker, terminal)
        sweep_dir.write_record(sweep, fingerprint, tracker.run_id)
        log = SweepLog(tracker, sweep_dir, sweep, run_tags("sweep", first, store, plan))
        swept = "".join(f"\n  {key}: {values}" for key, values in sweep.space.describe().items())
        terminal.say(
            f"\n{'Searching' if sweep.space.search else 'A grid over'}{swept}\n"
            f"{counted(total, 'trial')}, {concurrent} at a time, {first.selection.profile} profile; "
            f"a trial has {plan}.\nSweep: {sweep_dir.uri}\nMLflow: {tracker.location}"
        )
        courier = BackgroundSync(server, log.sync, terminal.say)
        try:
            _run(sweep, sweep_dir, shared, concurrent, courier.notify, terminal)
            if sweep.space.search:
                metrics = _publish_winner(sweep, sweep_dir, shared, terminal)
                show_results(task, read_report(sweep_dir.path(METRICS)), sweep_dir.uri, terminal)
                terminal.say(f"{'Settings':<9}{sweep_dir.path(BEST)}")
            else:
                finished = [sweep_dir.folder(t) for t in sweep_dir.trials if t.state == "finished"]
                metrics = compare_runs(finished, sweep_dir.uri, terminal)
            terminal.say(f"{'Trials':<9}{sweep_dir.path(TABLE)}")
            log.status = "FINISHED"
        except BaseException as error:
            log.status = "FAILED" if isinstance(error, Exception) else "KILLED"
            if any(trial.state != "failed" for trial in sweep_dir.trials):
                terminal.say(f"To continue this sweep, give the same command --out {sweep_dir.uri}")
            raise
        finally:
            outage = courier.close()
    winner = log.children.get(-1 if sweep_dir.published is None else sweep_dir.published)
    conclude(tracker, outage, register, terminal, winner)
    return metrics


def _open_parent(sweep: Sweep, sweep_dir: SweepDir, tracker: Tracker, terminal: Terminal) -> None:
    if sweep_dir.record:
        if tracker.reopen(sweep_dir.record.mlflow_run):
            return
        terminal.say("This MLflow experiment does not have the sweep yet, so it gets a copy.")
    recipe, space = sweep.recipe.name, sweep.space
    place = uris.name(sweep_dir.uri).removeprefix(f"{recipe}-sweep-")
    name = f"{'sweep' if space.search else 'grid'} {place}: {', '.join(space.keys)}"
    searched = {f"search.{key}": values for key, values in space.describe().items()}
    tracker.create(name, {"recipe": recipe} | sweep.fixed | (searched if space.search else {}))


def _run(
    sweep: Sweep,
    sweep_dir: SweepDir,
    shared: SweepContext,
    concurrent: int,
    changed: Callable[[], None],
    terminal: Terminal,
) -> None:
    with terminal.progress("Trials") as advance:
        controller = SweepController(sweep, sweep_dir, terminal, advance, changed)
        if over := controller.total - controller.remaining:
            terminal.say(f"{over} of the trials are over already.")
        while controller.remaining or controller.resume_best_pruned():
            run_trials(controller, shared, concurrent)
    sweep_dir.drop_checkpoints(sweep.config.keep_checkpoints)  # a pruned trial may write a last one
    write_trials(sweep, sweep_dir)
    controller.check_outcome(sweep_dir.path(LOG))
    states = [trial.state for trial in sweep_dir.trials]
    counts = (f"{states.count(state)} {state}" for state in ("finished", "pruned", "failed"))
    again = " --retry-failed runs those again." * ("failed" in states)
    terminal.say(f"\nOf the trials, {', '.join(counts)}.{again}")


def _publish_winner(
    sweep: Sweep, sweep_dir: SweepDir, shared: SweepContext, terminal: Terminal
) -> dict[str, Any]:
    """The only use of the test data."""
    winner = sweep_dir.winner
    assert winner
    terminal.say(
        f"Trial {winner.number} is the best, with a {sweep_dir.score_name} of {winner.score:.4f}: "
        f"{winner.name}"
    )
    draw_search(sweep, sweep_dir)
    if sweep_dir.published != winner.number:
        sweep_dir.note_published(None)
        uris.remove(sweep_dir.path(METRICS))
        settings = settings_now(sweep, winner)
        write_config(sweep_dir.path(BEST), sweep.recipe, winner.settings | settings)
        run = RunDir(sweep_dir.folder(winner))
        shared.publish(shared.task(settings, terminal), run, sweep_dir.uri, terminal)
        sweep_dir.note_published(winner.number)
    return read_report(sweep_dir.path(METRICS)).model_dump(mode="json")
