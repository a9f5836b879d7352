"""`geosemi subsample`: a small store that is representative of a large one."""

import logging
from typing import Annotated, Any

from pydantic import Field, PositiveInt

from datasets_ingest.errors import GeosemiError
from datasets_ingest.ingest.patches import plan_patches
from datasets_ingest.ingest.scenes import plan_ingest
from datasets_ingest.ingest.subsample import subsample_patches, subsample_scenes
from datasets_ingest.storage import uris
from datasets_ingest.stores.patches import PatchStore
from geosemi.engine.data import StoreOrPlan, ensure_store, find_store, workload_of
from geosemi.runtime.executor import open_executor
from geosemi.runtime.scope import command_scope
from geosemi.settings import EngineConfig, Seed, Settings, parse_settings

logger = logging.getLogger(__name__)

_TINY_MINIFRANCE_SIDE = 1000


class SubsampleConfig(Settings):
    count: PositiveInt | None = None
    """Number of sub-tiles or patches to keep. Default: one sub-tile of each tile."""
    size: Annotated[int, Field(ge=16)] | None = None
    """Size of a sub-tile, in pixels. Default: 1,000."""
    seed: Seed = 0
    """Seed of the sampling."""


@command_scope()
def subsample(store: uris.Location, new_store: uris.Location, **settings: Any) -> str:
    """Write a smaller store with the same splits, regions and classes.

    Args:
        store: A store of scenes or patches.
        new_store: A new folder.
        **settings: The flags of `geosemi subsample`, such as `count=3500`.

    Returns:
        The new store's URI.
    """
    source, target = uris.resolve(store), uris.resolve(new_store)
    config, engine = parse_settings(settings, SubsampleConfig, EngineConfig)
    if not (whole := find_store(source)):
        raise GeosemiError(f"{source} is not a store. Make one with `geosemi ingest` first.")
    if (there := find_store(target)) and there.manifest.source != source:
        raise GeosemiError(f"{target} is a store of other data. Choose an empty folder.")
    planned: StoreOrPlan
    if isinstance(whole, PatchStore):
        if config.size or not config.count:
            raise GeosemiError(f"{source} holds patches, which stay whole. Give --count alone.")
        planned = plan_patches(subsample_patches(whole, config.count, config.seed), target)
    else:
        size = config.size or _TINY_MINIFRANCE_SIDE
        planned = plan_ingest(subsample_scenes(whole, size, config.count, config.seed), target)
    with open_executor(engine, workload_of([planned])) as executor:
        ensure_store(planned, executor)
    logger.info(f"\nThe store is ready: {target}")
    return target
