"""`geosemi train`: from settings to a trained, scored and tracked model."""

import logging
from typing import Any

from datasets_ingest.errors import warn_all
from datasets_ingest.storage import uris
from geosemi.artifacts.result import Result
from geosemi.artifacts.run_dir import LOG, check_same_classes, locked
from geosemi.engine.data import ensure_store, identify, workload_of
from geosemi.engine.judgements import judge_run
from geosemi.engine.mlflow_sync import open_run_log, syncing
from geosemi.engine.preflight import check_request, generated_notice
from geosemi.engine.trainer import Trainer
from geosemi.recipes import find_recipe
from geosemi.runtime.executor import open_executor
from geosemi.runtime.scope import command_scope
from geosemi.tasks.dispatch import export_and_evaluate, make_task, show_results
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

    Returns:
        The run's folder, and its scores under `val` and `test`.
    """
    # Check all that can be checked at once.
    check_model_name(register)
    request = check_request(find_recipe(recipe), out, config, settings)
    run, workload = request.run, workload_of(request.stores, request.run.uri)

    # Open the runtime: MLflow, the run's folder, and Ray or this process.
    with (
        open_tracker(request.server, recipe) as tracker,
        locked(run.uri),
        open_executor(request.draft.compute, workload, run.path(LOG)) as executor,
    ):
        request = request.for_hardware(executor.capacity)
        plan = executor.capacity.plan_training(request.draft.compute, request.draft.feed.batch_size)

        # Ingest the data if need be, and bind the task to it.
        recorded = run.record.data_fingerprint if run.record else None
        stores = [ensure_store(planned, executor, recorded) for planned in request.stores]
        run.check_data(stores[0].manifest.source, identify(stores))
        train_config = request.config_for(stores[0])
        task = make_task(train_config, stores, request.pretrained)

        judge_run(train_config, stores[0], request.pretrained, has_begun=bool(run.record))
        check_same_classes(run.uri, stores[0].manifest.legend)
        warn_all(request.recipe.why_not_preferred(request.given, train_config))
        # Train, export, evaluate and report, while MLflow is kept up to date.
        log = open_run_log(tracker, run, request.recipe, train_config, stores, plan, task)
        with syncing(log, register):
            if log.metrics:
                logger.info(f"\nThe run in {run.uri} has finished already.")
            else:
                logger.info(
                    f"\nTraining {train_config.method}, {request.recipe.profile_name(train_config)}"
                    f" profile, on {plan}.\nRun: {run.uri}\nMLflow: {tracker.location}"
                )
                trainer = Trainer(run, executor, plan, request.pretrained, log.record)
                state = trainer.fit(task)
                log.metrics = export_and_evaluate(task, state, trainer, run.uri)
            show_results(task, log.metrics, run.uri)

    if log.metrics.generated_data:
        logger.info(f"\n{generated_notice(request.recipe)}")
    return Result(run.uri, log.metrics.model_dump(mode="json"))
