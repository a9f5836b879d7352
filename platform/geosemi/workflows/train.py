"""`geosemi train`: every check that needs no cluster, and then the run."""

import os
from dataclasses import replace
from typing import Any

from datasets_ingest.storage import uris
from datasets_ingest.stores.patches import PatchStore
from geosemi.artifacts import paths
from geosemi.artifacts.result import Result
from geosemi.artifacts.run_dir import RunDir
from geosemi.console import Terminal
from geosemi.engine.data import StoreOrPlan, need_masks, need_patches, open_lenders, plan_store
from geosemi.engine.initialisation import PretrainedSource, find_origin, inherit_network
from geosemi.inference.segmentation.model import Model
from geosemi.recipes import find_recipe
from geosemi.recipes.config import TrainConfig
from geosemi.recipes.recipe import SEGMENTATION, Recipe, given_settings
from geosemi.tracking.server import TrackingServer, check_model_name


def train(
    recipe: str,
    *,
    out: uris.Location | None = None,
    config: uris.Location | None = None,
    register: str | None = None,
    **settings: Any,
) -> Result:
    """Train a recipe, or resume the run in `out`. `settings` are the flags of `geosemi train`."""
    terminal, chosen = Terminal(), find_recipe(recipe)
    given = given_settings(config, settings)
    check_model_name(register)
    if data := os.environ.get("GEOSEMI_DATA"):
        given.setdefault("data", data)
    model = inherit_network(given) if chosen.task is SEGMENTATION else None
    # The default profile needs the cluster, but mistakes show before Ray starts.
    draft = chosen.configure(given, "cpu")
    run = RunDir(uris.resolve(out) if out else paths.new_run(recipe))
    if run.record:
        # The defaults of these depend on the cluster, or on the release.
        given = {
            k: v for k, v in run.record.settings.items() if k in ("profile", "overlap")
        } | given
        run.check_config(chosen, chosen.configure(given, "cpu"))
    server = TrackingServer(paths.local_runs_root())
    server.check()
    checked = check_source(chosen, draft, run.uri, terminal)
    pretrained_source = gather_origin(draft, model, run.uri, terminal)

    # Ray Train and MLflow take seconds to import, which no mistake above should wait for.
    from geosemi.workflows.training_run import carry_out

    metrics = carry_out(chosen, given, checked, pretrained_source, run, server, register, terminal)
    if metrics.generated_data:
        terminal.say(f"\n{generated_notice(chosen)}")
    return Result(run.uri, metrics.model_dump(mode="json"))


def check_source(recipe: Recipe, config: TrainConfig, out: str, terminal: Terminal) -> StoreOrPlan:
    data = config.source.data
    if data is None:
        terminal.say(generated_notice(recipe))
        data = uris.join(paths.stores_root(out), f"generated-{recipe.name}")
        recipe.generate(data)
    source = config.source.model_copy(update={"data": data})
    checked = plan_store(source, paths.store_for(data, out, source))
    if recipe.task is SEGMENTATION:
        return need_masks(checked, data, "Rename its folders, or use the recipe classify.")
    if isinstance(checked, PatchStore):
        config.feed.choose(checked)  # too few labels, or a band that is not there
    return need_patches(checked, data, "Use the recipe segment.")


def gather_origin(
    config: TrainConfig, model: Model | None, out: str, terminal: Terminal
) -> PretrainedSource:
    pretrained_source = find_origin(config, model, terminal)
    if "borrow" not in config.flat():
        return pretrained_source
    return replace(
        pretrained_source, extra_stores=open_lenders(config.feed.extra_stores, out, terminal)
    )


def generated_notice(recipe: Recipe) -> str:
    kind = "scenes" if recipe.task is SEGMENTATION else "patches"
    return (
        f"No data was given (--data or GEOSEMI_DATA), so this run uses GENERATED {kind}. "
        "Its scores say nothing about real imagery."
    )
