"""`geosemi download`: fetch a public data set's zip, which `--data` takes as it is."""

import logging

from datasets_ingest.errors import GeosemiError, suggest
from datasets_ingest.sources.downloads import DOWNLOADS, fetch, is_fetched
from datasets_ingest.storage import uris
from geosemi import console
from geosemi.runtime.scope import command_scope

logger = logging.getLogger(__name__)


@command_scope()
def download(name: str, out: uris.Location, mirror: str | None) -> None:
    if name not in DOWNLOADS:
        raise GeosemiError(f"There is no data set {name} to download. {suggest(name, DOWNLOADS)}")
    (url, md5, credit) = DOWNLOADS[name]
    target = uris.join(uris.resolve(out), uris.name(url))
    if not is_fetched(target, md5):
        with console.progress("Download", "{done} of {total} MB") as advance:
            fetch(
                uris.join(mirror, uris.name(url)) if mirror else url,
                md5,
                target,
                lambda done, total: advance(done >> 20, total >> 20 or (done >> 20) + 1),
            )
    logger.info(f"{target} has the published checksum. Give it to --data, and cite {credit}.")
