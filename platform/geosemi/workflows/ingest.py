"""`geosemi ingest`: convert raw files into a store at a chosen location."""

import logging
from typing import Any

from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage import uris
from geosemi.engine.data import ensure_store, plan_store, store_format, workload_of
from geosemi.runtime.executor import open_executor
from geosemi.runtime.scope import command_scope
from geosemi.settings import DataConfig, EngineConfig, parse_settings

logger = logging.getLogger(__name__)


@command_scope()
def ingest(
    source: uris.Location,
    store: uris.Location,
    *,
    layout: str | None = None,
    classes: uris.Location | None = None,
    **settings: Any,
) -> str:
    """Convert raw files into a store, or bring the store up to date.

    Args:
        source: A folder, an archive or one image.
        store: A new folder, or a store of the same source.
        layout: The layout of the files. Default: recognised from their paths.
        classes: A class list. Default: the classes are inferred from the labels.
        **settings: The flags of `geosemi ingest`, such as `labels="points.gpkg"`.

    Returns:
        The store's URI, which `data=` takes.
    """
    named = {"data": source, "layout": layout, "classes": classes}
    config, engine = parse_settings(settings | named, DataConfig, EngineConfig)
    if store_format(str(config.data)):
        raise GeosemiError(f"{config.data} is a store already. Give it to --data as it is.")
    planned = plan_store(config, uris.resolve(store))
    with open_executor(engine, workload_of([planned])) as executor:
        result = ensure_store(planned, executor)
    logger.info(f"\nThe store is ready: {result.uri}")
    return result.uri
