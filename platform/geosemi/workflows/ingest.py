"""`geosemi ingest`: raw files -> a store in a place of the user's choice."""

from typing import Any

from datasets_ingest.errors import GeosemiError
from datasets_ingest.storage import uris
from geosemi.console import Terminal
from geosemi.engine.data import ensure_store, plan_store, store_format
from geosemi.settings import DataConfig, parse_settings


def ingest(
    source: uris.Location,
    store: uris.Location,
    *,
    layout: str | None = None,
    classes: uris.Location | None = None,
    **settings: Any,
) -> str:
    """Turn raw files into a store, or bring the store up to date. Returns its URI."""
    terminal, named = Terminal(), {"data": source, "layout": layout, "classes": classes}
    (config,) = parse_settings(settings | named, DataConfig)
    if store_format(str(config.data)):
        raise GeosemiError(f"{config.data} is a store already. Give it to --data as it is.")
    result = ensure_store(plan_store(config, uris.resolve(store)), terminal)
    terminal.say(f"\nThe store is ready: {result.uri}")
    return result.uri
