"""`geosemi train`: from settings to a trained, scored and tracked model."""

import logging
from typing import Any

from datasets_ingest.errors import warn_all
from datasets_ingest.storage import uris
from geosemi.artifacts.result import Result
from geosemi.artifacts.run_dir import LOG, check_same_classes, locked
from geosemi.artifacts.staging import as_files
from geosemi.engine.data import AnyStore, workload_of
from geosemi.engine.judgements import judge_run
from geosemi.engine.mlflow_sync import open_run_log, syncing
from geosemi.engine.preflight import TrainRequest, check_request, ensure_stores, generated_notice
from geosemi.recipes import find_recipe
from geosemi.recipes.config import TrainConfig
from geosemi.runtime.executor import open_executor
from geosemi.runtime.scope import command_scope
from geosemi.tasks.binding import make_task
from geosemi.tasks.results import show_results
from geosemi.tracking.client import open_tracker
from geosemi.tracking.server import check_model_name

logger = logging.getLogger(__name__)


@command_scope()
def train(
    recipe: str,
    *,
    out: uris.Location | None = None,
    config: uris.Location | None = None,
    register: str | None = None,
    **settings: Any,
) -> Result:
    """Train a model and score it on held-out data, or resume the unfinished run in `out`.

    Args:
        recipe: The set of defaults, such as `segment`, `classify` or `minifrance_semisup`.
        out: The output folder. Default: a new one under `$GEOSEMI_RUNS`, or else under `./runs`.
        config: A YAML file of settings. Keyword arguments override it.
        register: A name under which to add the model to MLflow's registry.
        **settings: The flags of `geosemi train`, such as `data="my-data"` or `method="forest"`.
            `data`, `labels` and the other files may be xarray objects and GeoDataFrames.

    Returns:
        The run's folder, and its scores under `val` and `test`.
    """
    check_model_name(register)
    request = check_request(find_recipe(recipe), out, config, as_files(settings, out))
    folder, compute = request.folder, request.draft.compute
    workload = workload_of(request.stores, folder.uri)
    with (
        open_tracker(request.server, recipe) as tracker,
        locked(folder.uri),
        open_executor(compute, workload, folder.path(LOG)) as executor,
    ):
        executor.capacity.check(compute)
        stores = ensure_stores(request.stores, executor, folder, request.draft)
        final = request.config_for(executor.capacity, stores[0])
        plan = executor.capacity.plan_training(
            compute, final.feed.batch_size, 1, final.has_short_steps
        )
        task = make_task(final, stores, request.sources)
        _judge(request, final, stores[0])

        log = open_run_log(tracker, folder, request.recipe, final, stores, plan)
        with syncing(log, register):
            if log.metrics:
                logger.info(f"\nThe run in {folder.uri} has finished already.")
            else:
                profile = request.recipe.profile_name(final.selection.profile)
                logger.info(f"\nTraining {final.method}, {profile} profile, on {plan}.")
                logger.info(f"Run: {folder.uri}\nMLflow: {tracker.location}")
                run = task.run_in(folder, executor, plan, on_history=log.record)
                log.metrics = task.train(run, folder.uri)
            show_results(log.metrics, folder.uri)

    if log.metrics.generated_data:
        logger.info(f"\n{generated_notice(request.recipe)}")
    return Result(folder.uri, log.metrics.model_dump(mode="json"))


def _judge(request: TrainRequest, config: TrainConfig, store: AnyStore) -> None:
    judge_run(config, store, request.sources.teacher(config), bool(request.folder.record))
    check_same_classes(request.folder.uri, store.manifest.legend)
    warn_all(request.recipe.why_not_preferred(request.given, config))
