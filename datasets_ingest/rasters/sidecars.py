"""Stamps that change with any of the files that GDAL reads for a raster."""

from contextlib import suppress

from datasets_ingest.errors import GeosemiError
from datasets_ingest.rasters.gdal import gdal_env, open_dataset, uri_of
from datasets_ingest.schema.manifest import digest
from datasets_ingest.storage import uris

_WORLD_FILES = ("wld", "tfw", "tifw", "jgw", "jpgw", "jpw", "pgw", "pngw", "j2w", "bpw")
SIDECARS = ("aux.xml", "msk", "hdr", "prj", "tab", "rpb", *_WORLD_FILES)


def with_sidecars(
    rasters: dict[str, uris.Entry], files: dict[str, uris.Entry]
) -> dict[str, uris.Entry]:
    """Add to each raster's stamp those of its sidecars among `files`, and of a VRT's sources."""
    endings = tuple(f".{suffix}" for suffix in SIDECARS)
    sidecars = {p.lower(): entry for p, entry in files.items() if p.lower().endswith(endings)}
    stamped = {}
    for path, entry in rasters.items():
        names = (path.lower(), path.lower().rpartition(".")[0]) if sidecars else ()
        others = [
            sidecars[n + ending] for n in names for ending in endings if n + ending in sidecars
        ]
        if path.lower().endswith(".vrt"):
            with suppress(GeosemiError):  # reading it will tell what is wrong
                others += _sources(entry.uri)
        suffix = f"+{digest([other.stamp for other in others])}" if others else ""
        stamped[path] = entry._replace(stamp=entry.stamp + suffix)
    return stamped


def _sources(uri: str, depth: int = 4) -> list[uris.Entry]:
    if uris.split_archive(uri)[1]:
        return list(filter(None, [uris.find_file(uris.split_archive(uri)[0])]))
    with gdal_env(), open_dataset(uri) as dataset:
        named = [uri_of(path) for path in dataset.files[1:]]
    found = list(filter(None, uris.map_requests(uris.find_file, named)))
    nested = (e.uri for e in found if depth and e.uri.lower().endswith(".vrt"))
    return found + [entry for vrt in nested for entry in _sources(vrt, depth - 1)]
