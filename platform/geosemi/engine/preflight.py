"""What precedes a training: the checks that need no cluster, then its stores and final config."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from datasets_ingest.errors import GeosemiError, warn
from datasets_ingest.ingest.scenes import IngestPlan
from datasets_ingest.schema.manifest import Bands
from datasets_ingest.storage import uris
from datasets_ingest.stores.patches import PatchStore
from datasets_ingest.stores.scenes import Store
from geosemi.artifacts import paths
from geosemi.artifacts.run_dir import RunDir
from geosemi.artifacts.sweep_dir import SweepDir
from geosemi.engine.data import (
    AnyStore,
    StoreOrPlan,
    earlier_stores,
    ensure_store,
    form_of,
    identify,
    need_masks,
    plan_beside,
    plan_patch_store,
    store_format,
)
from geosemi.engine.initialisation import Sources, inherit_network
from geosemi.recipes.config import Profile, TrainConfig
from geosemi.recipes.recipe import SEGMENTATION, Recipe, given_settings
from geosemi.runtime.executor import Executor
from geosemi.runtime.resources import Capacity
from geosemi.settings import DataConfig
from geosemi.tracking.server import TrackingServer

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class TrainRequest:
    """A checked request for one run."""

    recipe: Recipe
    folder: RunDir
    given: Mapping[str, Any]
    draft: TrainConfig  # final but for a new run's defaults that depend on the GPUs or the data
    server: TrackingServer
    stores: list[StoreOrPlan]
    sources: Sources

    def config_for(self, capacity: Capacity, store: AnyStore) -> TrainConfig:
        """Return the final config, with the defaults that follow from the hardware and the data."""
        if self.folder.record:
            return self.draft
        profile = default_profile(capacity, self.draft)
        return self.recipe.for_data(store.manifest).configure_best(self.given, profile)


def default_profile(capacity: Capacity, config: TrainConfig) -> Profile:
    return "paper" if capacity.uses_gpu(config.compute) else "cpu"


def check_request(
    recipe: Recipe, out: uris.Location | None, file: uris.Location | None, flags: Mapping[str, Any]
) -> TrainRequest:
    """Resolve the settings, and check the run folder, MLflow, the data and any initial weights."""
    given = given_settings(file, flags)
    if data := os.environ.get("GEOSEMI_DATA"):
        given.setdefault("data", data)
    run = RunDir(uris.resolve(out) if out else paths.new_run(recipe.name))
    if run.record:
        draft = run.resumed_config(recipe, given)
        model = inherit_network(draft.flat())
    else:
        model = inherit_network(given) if recipe.task is SEGMENTATION else None
        draft = recipe.draft(given)
    server = check_tracking_server()
    # A finished run needs no store of its own, and must notice that its labels have changed.
    fingerprint = run.record.data_fingerprint if run.record and not run.metrics() else None
    sources = Sources(model)
    stores = plan_training_data(
        recipe, [draft], run.uri, fingerprint, sources.composed_bands(draft)
    )
    if given.keys() & {"method", "weights", "teacher"} or not _is_series(stores[0]):
        sources.load(draft)  # the default of a series may need no encoder
    return TrainRequest(recipe, run, given, draft, server, stores, sources)


def _is_series(store: StoreOrPlan) -> bool:
    if isinstance(store, IngestPlan):
        return bool((made := store.inventory.composition) and made.steps)
    return isinstance(store, Store) and bool(store.manifest.bands.series)


def check_tracking_server() -> TrackingServer:
    server = TrackingServer(paths.local_runs_root())
    server.check()
    return server


def plan_training_data(
    recipe: Recipe,
    configs: Sequence[TrainConfig],
    out: str,
    fingerprint: str | None = None,
    bands: Bands | None = None,
) -> list[StoreOrPlan]:
    """Plan the store that these configs share, followed by those of any extra unlabelled data.

    `fingerprint` is that of the run's data, if it is being resumed. `bands` are those of a
    saved model that must be able to read it.
    """
    config = configs[0]
    if (data := config.source.data) is None:
        logger.info(generated_notice(recipe))
        data = uris.join(paths.stores_root(out), f"generated-{recipe.name}")
        recipe.generate(data)
    source = config.source.model_copy(update={"data": data})
    extra = max((each.extra_sources for each in configs), key=len)  # some methods use none
    sources = [source, *(DataConfig(data=uri) for uri in extra)]
    if (
        fingerprint
        and not store_format(data)
        and (kept := earlier_stores(sources, out, fingerprint))
    ):
        warn(f"The run goes on with {kept[0].uri}, so later changes to its raw files do not count.")
        return [*kept]
    if recipe.task is SEGMENTATION:
        planned = plan_beside(source, out, bands=bands)
        return [need_masks(planned, data, "Rename its folders, or use the recipe classify.")]
    own = plan_patch_store(source, out, "Use the recipe segment.")
    if isinstance(own, PatchStore):
        config.feed.choose(own)  # raises for too few labels, or a missing band
    fix = "Give --extra-unlabelled patches."
    return [own, *(plan_patch_store(other, out, fix, form_of(own).side) for other in sources[1:])]


def generated_notice(recipe: Recipe) -> str:
    kind = "scenes" if recipe.task is SEGMENTATION else "patches"
    return (
        f"No data was given (--data or GEOSEMI_DATA), so this run uses GENERATED {kind}. "
        "Its scores say nothing about real imagery."
    )


def ensure_stores(
    planned: Sequence[StoreOrPlan],
    executor: Executor,
    folder: RunDir | SweepDir,
    config: TrainConfig,
) -> list[AnyStore]:
    """Ingest a run's or a sweep's data, and refuse other data than it began with."""
    fingerprint = record.data_fingerprint if (record := folder.record) else None
    stores = [ensure_store(each, executor, fingerprint) for each in planned]
    data, source = identify(stores, config), stores[0].manifest.source
    if record and data.fingerprint != record.data_fingerprint:
        cause = f"the pixels, labels or splits of {source} differ"
    elif record and record.valid_pixels not in (None, data.valid_pixels):
        cause = f"the nodata of {source} has changed, and with it the band statistics"
    elif record and record.weak_labels != data.weak_labels:
        cause = f"{config.feed.weak_labels} or its class list has changed"
    else:
        return stores
    raise GeosemiError(f"{folder.uri} holds a run on other data: {cause}. Choose another --out.")
