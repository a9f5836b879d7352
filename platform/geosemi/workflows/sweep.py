"""`geosemi sweep`: every check that needs no cluster, and then the trials."""

import os
from dataclasses import replace
from typing import Any

from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage import uris
from datasets_ingest.stores.patches import PatchStore
from geosemi.artifacts import paths
from geosemi.artifacts.result import Result
from geosemi.artifacts.sweep_dir import SweepDir
from geosemi.console import Terminal
from geosemi.engine.initialisation import inherit_network, pretrained_key
from geosemi.recipes import find_recipe
from geosemi.recipes.recipe import SEGMENTATION
from geosemi.recipes.sweep import Sweep
from geosemi.tracking.server import TrackingServer, check_model_name
from geosemi.workflows.train import check_source, gather_origin, generated_notice


def sweep(
    recipe: str,
    *,
    out: uris.Location | None = None,
    config: uris.Location | None = None,
    register: str | None = None,
    **settings: Any,
) -> Result:
    """Run a search or a grid, or go on with the one in `out`. `settings` are the command's flags.

    `search` and `each` map settings to their values. The result has the winner's scores after a
    search, and what `compare` returns after a grid.
    """
    terminal, chosen = Terminal(), find_recipe(recipe)
    request = Sweep.parse(chosen, config, settings, os.environ.get("GEOSEMI_DATA"))
    check_model_name(register)
    if register and request.space.grid:
        raise GeosemiError("A grid picks no winner to register. Leave --register out.")
    given = dict(request.given)
    model = inherit_network(given) if chosen.task is SEGMENTATION else None
    request = replace(request, given=given)
    if model and (
        kept := {"backbone", "width", "encoder", "encoder_stride"} & {*request.space.keys}
    ):
        raise GeosemiError(f"Fine-tuning keeps the model's {min(kept)}, so it cannot be swept.")
    sweep_dir = SweepDir(uris.resolve(out) if out else paths.new_run(f"{recipe}-sweep"))
    if sweep_dir.record:
        request = replace(request, profile=sweep_dir.record.settings["profile"])
    configs = request.check()
    sweep_dir.check_sweep(request)
    server = TrackingServer(paths.local_runs_root())
    server.check()
    checked = check_source(chosen, configs[0], sweep_dir.uri, terminal)
    if isinstance(checked, PatchStore):
        request.check_data(checked)
    distinct = {pretrained_key(each): each for each in configs}
    pretrained_sources = {
        key: gather_origin(each, model, sweep_dir.uri, terminal) for key, each in distinct.items()
    }

    # Ray Tune and MLflow take seconds to import, which no mistake above should wait for.
    from geosemi.workflows.sweep_run import carry_out

    metrics = carry_out(request, checked, pretrained_sources, sweep_dir, server, register, terminal)
    if "data" not in request.given:
        terminal.say(f"\n{generated_notice(chosen)}")
    return Result(sweep_dir.uri, metrics)
