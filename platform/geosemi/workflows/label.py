"""`geosemi label`: a page on which to label imagery, and see the map change at once."""

import logging
import threading
import webbrowser
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from datasets_ingest.storage import uris
from geosemi.labelling.imagery import IMAGERY_SETTINGS
from geosemi.labelling.server import serving
from geosemi.process import in_thread
from geosemi.runtime.scope import command_scope
from geosemi.settings import DataConfig, WeightsConfig, by_key, parse_settings, reject_unknown

logger = logging.getLogger(__name__)

DATA_SETTINGS = ("classes", "class_field", *IMAGERY_SETTINGS)


def _parsed(settings: Mapping[str, Any]) -> list[Any]:
    reject_unknown(by_key(settings), [*DATA_SETTINGS, *WeightsConfig.fields()])
    return parse_settings(settings, DataConfig, WeightsConfig)


@command_scope()
def label(
    *inputs: uris.Location,
    labels: uris.Location,
    port: int = 0,
    browser: bool = True,
    **settings: Any,
) -> str:
    """Serve the labelling page on loopback, until it is interrupted.

    Args:
        *inputs: Rasters, satellite products, or folders of them.
        labels: A local GeoPackage: a new one, one with labels, or a sample to fill in.
        port: The port on 127.0.0.1. Default: a free one.
        browser: Whether to open the page.
        **settings: The flags of `geosemi label`, such as `classes="classes.csv"`.

    Returns:
        The GeoPackage's path.
    """
    sources, path = [*dict.fromkeys(map(uris.resolve, inputs))], uris.resolve(labels)
    with serving(sources, path, port, *_parsed(settings)) as served, suppress(KeyboardInterrupt):
        print(f"The page is at {served.address}", flush=True)  # a log must not get the token
        logger.info(f"Each label is saved at once in {path}\nCtrl-C stops the server.")
        if browser:
            in_thread(lambda: webbrowser.open(served.one_time_address))
        threading.Event().wait()
    logger.info(f"Stopped. The labels are in {path}")
    return path
