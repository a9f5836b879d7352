"""`geosemi sweep`: from a search or a grid to its trials, and the winner or the table."""

import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from datasets_ingest.errors import GeosemiError, counted, kept_warnings, warn_all
from datasets_ingest.storage import uris
from datasets_ingest.stores.patches import PatchStore
from geosemi import console
from geosemi.artifacts import paths
from geosemi.artifacts.metrics_file import METRICS, Report, read_report
from geosemi.artifacts.result import Result
from geosemi.artifacts.run_dir import LOG, RunDir, check_same_classes, locked, write_config
from geosemi.artifacts.sweep_dir import BEST, TABLE, SweepDir
from geosemi.engine.data import identify, workload_of
from geosemi.engine.initialisation import Sources, inherit_network
from geosemi.engine.judgements import judge_run
from geosemi.engine.mlflow_sync import run_tags, syncing
from geosemi.engine.preflight import (
    check_tracking_server,
    default_profile,
    ensure_stores,
    generated_notice,
    plan_training_data,
)
from geosemi.recipes import find_recipe
from geosemi.recipes.recipe import SEGMENTATION, Recipe
from geosemi.recipes.sweep import Sweep
from geosemi.reports.compare_runs import compare_runs
from geosemi.runtime.executor import open_executor
from geosemi.runtime.scope import command_scope
from geosemi.tasks.binding import make_task
from geosemi.tasks.results import show_results
from geosemi.tracking.client import open_tracker
from geosemi.tracking.server import check_model_name
from geosemi.tuning import in_process
from geosemi.tuning.controller import SweepController, settings_now
from geosemi.tuning.mlflow_sync import SweepLog, open_sweep_log
from geosemi.tuning.search import count_trials
from geosemi.tuning.summary import draw_search, write_trials
from geosemi.tuning.trial import SweepContext

logger = logging.getLogger(__name__)


@command_scope()
def sweep(
    recipe: str,
    *,
    out: uris.Location | None = None,
    config: uris.Location | None = None,
    register: str | None = None,
    **settings: Any,
) -> Result:
    """Search for hyperparameters or run a grid of them, or resume the sweep in `out`.

    Args:
        recipe: The set of defaults, such as `segment`, `classify` or `minifrance_semisup`.
        out: The output folder. Default: a new one under `$GEOSEMI_RUNS`, or else under `./runs`.
        config: A YAML file of settings. Keyword arguments override it.
        register: A name under which to add the model to MLflow's registry.
        **settings: The flags of `geosemi sweep`, such as `search={"cutmix": "0:1"}` or
            `sweep_grid={"seed": [0, 1]}`.

    Returns:
        After a search, the best trial's scores. After a grid, what `compare` returns.
    """
    # Check all that can be checked at once.
    usual = find_recipe(recipe)
    request, sources, sweep_dir = _check_request(usual, out, config, register, settings)
    configs, server = request.check(), check_tracking_server()
    recorded = sweep_dir.record.data_fingerprint if sweep_dir.record else None
    bands = sources.composed_bands(configs[0])
    planned = plan_training_data(request.recipe, configs, sweep_dir.uri, recorded, bands)
    if isinstance(planned[0], PatchStore):
        request.check_data(planned[0])
    for each in configs:
        sources.load(each)
    compute = configs[0].compute
    workload = workload_of(planned, sweep_dir.uri)._replace(needs_scheduler=True)

    with (
        open_tracker(server, recipe) as tracker,
        locked(sweep_dir.uri),
        open_executor(compute, workload, sweep_dir.path(LOG)) as executor,
    ):
        # Share the cluster between the trials.
        capacity = executor.capacity
        if not sweep_dir.record:
            request = replace(request, profile=default_profile(capacity, configs[0]))
        first, total = request.check()[0], count_trials(request, sweep_dir.trials)
        # A search learns only from the trials that are over.
        useful = total if request.space.grid else -(-total // 2)
        concurrent = capacity.trials_at_once(compute, request.config.concurrent, useful)
        share = compute.model_copy(update={"workers": compute.workers or 1})
        plan = capacity.plan_training(
            share, first.feed.batch_size, concurrent, first.has_short_steps
        )

        # Ingest the data if need be, and refuse data that no trial could use.
        stores = ensure_stores(planned, executor, sweep_dir, first)
        if isinstance(stores[0], PatchStore) and stores[0] is not planned[0]:
            request.check_data(stores[0])
        request = replace(request, recipe=request.recipe.for_data(stores[0].manifest))
        is_grid, record = bool(request.space.grid), sweep_dir.record
        make_task(first, stores, sources)
        judge_run(first, stores[0], sources.teacher(first), bool(record))
        check_same_classes(sweep_dir.uri, stores[0].manifest.legend)
        warn_all(usual.why_not_preferred(dict.fromkeys(request.space.keys) | request.given, first))
        ranks_models = not record or record.ranks_models
        context = SweepContext(
            request.recipe, stores, sources, executor, plan, is_grid, ranks_models, kept_warnings()
        )

        # Run the trials and report, while MLflow is kept up to date.
        tags = run_tags("sweep", first, stores[0], plan)
        log = open_sweep_log(tracker, sweep_dir, request, identify(stores, first), tags)
        profile = request.recipe.profile_name(first.selection.profile)
        swept = "".join(f"\n  {key}: {values}" for key, values in request.space.describe().items())
        logger.info(
            f"\n{'A grid over' if is_grid else 'Searching'}{swept}\n{counted(total, 'trial')}, "
            f"{concurrent} at a time, {profile} profile; a trial has "
            f"{plan}.\nSweep: {sweep_dir.uri}\nMLflow: {tracker.location}"
        )
        with syncing(log, register):
            _run_trials(log, context, concurrent)
            if is_grid:
                finished = [sweep_dir.folder(t) for t in sweep_dir.trials if t.state == "finished"]
                metrics = compare_runs(finished, sweep_dir.uri)
            else:
                report = _export_winner(request, sweep_dir, context)
                show_results(report, sweep_dir.uri)
                logger.info(f"{'Settings':<9}{sweep_dir.path(BEST)}")
                metrics = report.model_dump(mode="json")
            logger.info(f"{'Trials':<9}{sweep_dir.path(TABLE)}")

    if "data" not in request.given:
        logger.info(f"\n{generated_notice(request.recipe)}")
    return Result(sweep_dir.uri, metrics)


def _check_request(
    recipe: Recipe,
    out: uris.Location | None,
    file: uris.Location | None,
    register: str | None,
    flags: Mapping[str, Any],
) -> tuple[Sweep, Sources, SweepDir]:
    """Parse the sweep, load the model of --init-from, and check the folder."""
    sweep_dir = SweepDir(uris.resolve(out) if out else paths.new_run(f"{recipe.name}-sweep"))
    recipe = sweep_dir.restore(recipe)
    request = Sweep.parse(recipe, file, flags, os.environ.get("GEOSEMI_DATA"))
    check_model_name(register)
    if register and request.space.grid:
        raise GeosemiError("A grid picks no winner to register. Leave --register out.")
    given = dict(request.given)
    model = inherit_network(given) if recipe.task is SEGMENTATION else None
    request = replace(request, given=given)
    kept = {"arch", "width", "encoder", "encoder_stride"} & {*request.space.keys}
    if model and kept:
        raise GeosemiError(f"Fine-tuning keeps the model's {min(kept)}, so it cannot be swept.")
    if sweep_dir.record:
        request = replace(request, profile=sweep_dir.record.settings["profile"])
    else:
        request = request.with_possible_profile()
    sweep_dir.check_sweep(request)
    return request, Sources(model), sweep_dir


def _run_trials(log: SweepLog, context: SweepContext, concurrent: int) -> None:
    request, sweep_dir = log.sweep, log.sweep_dir
    with console.progress("Trials", in_bursts=True) as advance:
        controller = SweepController(request, sweep_dir, advance, log.notify)
        if over := controller.total - controller.remaining:
            logger.info(f"{over} of the trials are over already.")
        if controller.remaining:  # the folder is only named: nothing is written to it
            context = context.with_features(request.check(), RunDir(sweep_dir.path("features")))
        while controller.remaining or controller.resume_best_pruned():
            if context.plan.in_process:
                in_process.run_trials(controller, context)
            else:
                from geosemi.tuning import ray_tune

                context.executor.release()
                ray_tune.run_trials(controller, context, concurrent)
    sweep_dir.drop_checkpoints(request.config.keep_checkpoints)  # a pruned trial may write one more
    write_trials(request, sweep_dir)
    controller.check_outcome()
    states = [trial.state for trial in sweep_dir.trials]
    counts = (f"{states.count(state)} {state}" for state in ("finished", "pruned", "failed"))
    again = " --retry-failed runs those again." * ("failed" in states)
    logger.info(f"\nOf the trials, {', '.join(counts)}.{again}")


def _export_winner(request: Sweep, sweep_dir: SweepDir, context: SweepContext) -> Report[Any]:
    """Export and evaluate the best trial. This is a search's only use of the test split."""
    winner = sweep_dir.winner
    assert winner
    logger.info(
        f"Trial {winner.number} is the best, with a {sweep_dir.score_name} of {winner.score:.4f}: "
        f"{winner.name}"
    )
    draw_search(request, sweep_dir)
    if sweep_dir.published != winner.number:
        sweep_dir.note_published(None)
        uris.remove(sweep_dir.path(METRICS))
        settings = settings_now(request, winner)
        write_config(sweep_dir.path(BEST), request.recipe, winner.settings | settings)
        context.export(context.make_task(settings), RunDir(sweep_dir.folder(winner)), sweep_dir.uri)
        sweep_dir.note_published(winner.number)
    return read_report(sweep_dir.path(METRICS))
