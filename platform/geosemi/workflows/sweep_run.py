"""A checked sweep -> its trials, and its winner or its table."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from datasets_ingest.errors import counted
from datasets_ingest.storage import uris
from datasets_ingest.stores.patches import PatchStore
from geosemi.artifacts.metrics_file import METRICS, read_report
from geosemi.artifacts.run_dir import LOG, RunFolder, locked, write_config
from geosemi.artifacts.sweep_dir import BEST, TABLE, Ledger
from geosemi.console import Terminal
from geosemi.engine.data import Checked, data_session, finish_data, joint_fingerprint
from geosemi.engine.initialisation import Origin
from geosemi.engine.mlflow_sync import conclude, run_tags
from geosemi.recipes.config import ComputeConfig
from geosemi.recipes.sweep import Sweep
from geosemi.runtime.resources import Capacity
from geosemi.tasks.dispatch import show_results
from geosemi.tracking.background_sync import Courier
from geosemi.tracking.server import TrackingServer
from geosemi.tracking.tracker import Tracker
from geosemi.tuning.controller import Conductor, settings_now
from geosemi.tuning.mlflow_sync import SweepLog
from geosemi.tuning.ray_tune import run_trials
from geosemi.tuning.search import count_trials
from geosemi.tuning.summary import draw_search, write_trials
from geosemi.tuning.trial import Shared
from geosemi.workflows.compare import compare_runs


def carry_out(
    sweep: Sweep,
    checked: Checked,
    origins: Mapping[tuple[Any, ...], Origin],
    ledger: Ledger,
    server: TrackingServer,
    register: str | None,
    terminal: Terminal,
) -> dict[str, Any]:
    tracker, compute = Tracker(server, sweep.recipe.name), ComputeConfig.parse(sweep.given)
    lenders = max((origin.lenders for origin in origins.values()), key=len)  # some use none
    with locked(ledger.uri), data_session(checked, ledger.uri, terminal, ledger.path(LOG), lenders):
        capacity = Capacity.of_cluster()
        if not ledger.record:
            sweep = replace(sweep, profile="paper" if capacity.uses_gpu(compute) else "cpu")
        first, total = sweep.check()[0], count_trials(sweep, ledger.trials)
        # A search learns only from the trials that are over.
        useful = total if sweep.space.grid else -(-total // 2)
        concurrent = capacity.trials_at_once(compute, sweep.config.concurrent, useful)
        share = compute.model_copy(update={"workers": compute.workers or 1})
        plan = capacity.plan_training(share, first.feed.batch_size, concurrent)
        store = finish_data(checked, terminal)
        ledger.check_data(store.manifest.source, fingerprint := joint_fingerprint(store, lenders))
        if isinstance(store, PatchStore) and store is not checked:
            sweep.check_data(store)
        shared = Shared(sweep.recipe, store, origins, plan, bool(sweep.space.grid))
        assignment = shared.assignment(first.flat(), terminal)  # data that no trial could use

        _open_parent(sweep, ledger, tracker, terminal)
        ledger.claim(sweep, fingerprint, tracker.run_id)
        log = SweepLog(tracker, ledger, sweep, run_tags("sweep", first, store, plan))
        swept = "".join(f"\n  {key}: {values}" for key, values in sweep.space.describe().items())
        terminal.say(
            f"\n{'Searching' if sweep.space.search else 'A grid over'}{swept}\n"
            f"{counted(total, 'trial')}, {concurrent} at a time, {first.choice.profile} profile; "
            f"a trial has {plan}.\nSweep: {ledger.uri}\nMLflow: {tracker.location}"
        )
        courier = Courier(server, log.deliver, terminal.say)
        try:
            _run(sweep, ledger, shared, concurrent, courier.nudge, terminal)
            if sweep.space.search:
                metrics = _publish_winner(sweep, ledger, shared, terminal)
                show_results(assignment, read_report(ledger.path(METRICS)), ledger.uri, terminal)
                terminal.say(f"{'Settings':<9}{ledger.path(BEST)}")
            else:
                finished = [ledger.folder(t) for t in ledger.trials if t.state == "finished"]
                metrics = compare_runs(finished, ledger.uri, terminal)
            terminal.say(f"{'Trials':<9}{ledger.path(TABLE)}")
            log.status = "FINISHED"
        except BaseException as error:
            log.status = "FAILED" if isinstance(error, Exception) else "KILLED"
            if any(trial.state != "failed" for trial in ledger.trials):
                terminal.say(f"To continue this sweep, give the same command --out {ledger.uri}")
            raise
        finally:
            outage = courier.close()
    winner = log.children.get(-1 if ledger.published is None else ledger.published)
    conclude(tracker, outage, register, terminal, winner)
    return metrics


def _open_parent(sweep: Sweep, ledger: Ledger, tracker: Tracker, terminal: Terminal) -> None:
    if ledger.record:
        if tracker.reopen(ledger.record.mlflow_run):
            return
        terminal.say("This MLflow experiment does not have the sweep yet, so it gets a copy.")
    recipe, space = sweep.recipe.name, sweep.space
    place = uris.name(ledger.uri).removeprefix(f"{recipe}-sweep-")
    name = f"{'sweep' if space.search else 'grid'} {place}: {', '.join(space.keys)}"
    searched = {f"search.{key}": values for key, values in space.describe().items()}
    tracker.create(name, {"recipe": recipe} | sweep.fixed | (searched if space.search else {}))


def _run(
    sweep: Sweep,
    ledger: Ledger,
    shared: Shared,
    concurrent: int,
    changed: Callable[[], None],
    terminal: Terminal,
) -> None:
    with terminal.progress("Trials") as advance:
        conductor = Conductor(sweep, ledger, terminal, advance, changed)
        if over := conductor.total - conductor.remaining:
            terminal.say(f"{over} of the trials are over already.")
        while conductor.remaining or conductor.revive():
            run_trials(conductor, shared, concurrent)
    ledger.drop_checkpoints(sweep.config.keep_checkpoints)  # a pruned trial may write a last one
    write_trials(sweep, ledger)
    conductor.check_outcome(ledger.path(LOG))
    states = [trial.state for trial in ledger.trials]
    counts = (f"{states.count(state)} {state}" for state in ("finished", "pruned", "failed"))
    again = " --retry-failed runs those again." * ("failed" in states)
    terminal.say(f"\nOf the trials, {', '.join(counts)}.{again}")


def _publish_winner(
    sweep: Sweep, ledger: Ledger, shared: Shared, terminal: Terminal
) -> dict[str, Any]:
    """The only use of the test data."""
    winner = ledger.winner
    assert winner
    terminal.say(
        f"Trial {winner.number} is the best, with a {ledger.score_name} of {winner.score:.4f}: "
        f"{winner.name}"
    )
    draw_search(sweep, ledger)
    if ledger.published != winner.number:
        ledger.note_published(None)
        uris.remove(ledger.path(METRICS))
        settings = settings_now(sweep, winner)
        write_config(ledger.path(BEST), sweep.recipe, winner.settings | settings)
        run = RunFolder(ledger.folder(winner))
        shared.publish(shared.assignment(settings, terminal), run, ledger.uri, terminal)
        ledger.note_published(winner.number)
    return read_report(ledger.path(METRICS)).model_dump(mode="json")
