"""The tags by which geosemi knows its own rasters, and whether they have been edited."""

import re
import zlib
from collections.abc import Iterable
from typing import Any

from datasets_ingest.errors import GeosemiError
from datasets_ingest.rasters.gdal import BLOCK, extent, gdal_env, open_dataset, reading
from datasets_ingest.storage import uris
from datasets_ingest.storage.retry import OutageError

SOFTWARE_TAG, SOFTWARE = "TIFFTAG_SOFTWARE", "geosemi"
CONTENT_TAG = "GEOSEMI_CONTENT"

_MAY_BE_OURS = re.compile(r"\.(tif|vrt)$")
_NAMED_AS_OURS = re.compile(r"\.(confidence|dissimilarity|logp|probabilities)\.tif$|\.vrt$")
_FIGURE = re.compile(r"((?:.*/)?figures/)[^/]*\.png")
_MOST_OPENED = 500  # of more rasters, only those that are named or accompanied as ours are opened


def tags_of(uri: str) -> dict[str, str]:
    """Read the tags of a raster and of its first band. A file that is no raster has none."""
    with gdal_env(sidecars=False, georeferencing=False):
        try:
            with open_dataset(uri) as dataset:
                return {**dataset.tags(), **dataset.tags(1)}
        except OutageError:
            raise
        except GeosemiError:
            return {}


def is_ours(tags: dict[str, str]) -> bool:
    return tags.get(SOFTWARE_TAG) == SOFTWARE


def content_of(dataset: Any) -> str:
    checksum = 0
    for box in extent(dataset).cut(BLOCK, 32 * BLOCK):
        checksum = zlib.crc32(dataset.read(1, window=box.window).data, checksum)
    return f"{checksum:08x}"


def is_edited(uri: str) -> bool:
    """Tell whether a raster's pixels are no longer those that geosemi wrote."""
    with gdal_env(sidecars=False), open_dataset(uri) as dataset, reading(uri):
        recorded = dataset.tags().get(CONTENT_TAG)
        return bool(recorded and recorded != content_of(dataset))


def find_outputs(rasters: dict[str, uris.Entry], files: Iterable[str]) -> set[str]:
    """Return the paths of geosemi's own maps and figures among `rasters`."""
    present, is_few = set(files), len(rasters) <= _MOST_OPENED
    paths = [
        path
        for path, entry in rasters.items()
        if _MAY_BE_OURS.search(path)
        and (is_few or _NAMED_AS_OURS.search(path) or f"{path}.aux.xml" in present)
        and not uris.split_archive(entry.uri)[1]
    ]
    tags = uris.map_requests(tags_of, [rasters[path].uri for path in paths])
    maps = {path for path, found in zip(paths, tags, strict=True) if is_ours(found)}
    examples = {match[1]: e.uri for p, e in rasters.items() if (match := _FIGURE.fullmatch(p))}
    drawn = tuple(f for f, uri in examples.items() if b"Matplotlib" in uris.read_bytes(uri, 256))
    return maps | {
        path
        for path in rasters
        if path.startswith(drawn) or path.removesuffix(".warped.vrt") in maps
    }
