"""Finding the images that come as a file for each band, as Sentinel-2 and Landsat do."""

import re
from collections.abc import Mapping

from datasets_ingest.errors import GeosemiError
from datasets_ingest.rasters.imagery import BandFiles, ImageSource, open_image
from datasets_ingest.rasters.warp import Warper
from datasets_ingest.schema.file_names import SPLIT_FOLDERS, folded, stem
from datasets_ingest.schema.manifest import digest
from datasets_ingest.storage import uris

_BAND = re.compile(r"(?:(.*)[_.-])?B(\d\d?|8A)(?:_\d\dm)?", re.IGNORECASE)


def bundle(uri: str, parts: list[tuple[str, uris.Entry]]) -> BandFiles:
    return BandFiles(uri, digest(parts), tuple(parts))


def bundle_bands(rasters: Mapping[str, uris.Entry]) -> dict[str, ImageSource]:
    """Group each image's band files into one entry, named by their folder or common prefix."""
    groups: dict[tuple[str, str], dict[str, list[str]]] = {}
    for path in rasters:
        if match := _BAND.fullmatch(stem(path)):
            group = groups.setdefault((path.rpartition("/")[0], match[1] or ""), {})
            group.setdefault(f"B{match[2].upper():0>2}", []).append(path)
    found: dict[str, ImageSource] = dict(rasters)
    groups = {key: bands for key, bands in groups.items() if len(bands) > 1}
    if not groups or not _are_bands(rasters, groups):
        return found
    prefixes: dict[str, list[str]] = {}
    for folder, prefix in groups:
        prefixes.setdefault(folder, []).append(prefix)
    for (folder, prefix), bands in groups.items():
        parts = []
        for name in sorted(bands, key=lambda name: name.replace("B8A", "B08A")):
            if len(paths := bands[name]) > 1:
                twins = " and ".join(rasters[path].uri for path in paths[:2])
                raise GeosemiError(f"{twins} are both the band {name}. Remove one.")
            parts.append((name, rasters[paths[0]]))
            del found[paths[0]]
        folder_uri = parts[0][1].uri.rpartition("/")[0]
        name = prefix or uris.name(folder_uri)
        is_its_own = len(prefixes[folder]) == 1 and (not prefix or prefix == uris.name(folder))
        if folder and is_its_own and folded(uris.name(folder)) not in ("images", *SPLIT_FOLDERS):
            path, uri = f"{folder}.bands", f"{folder_uri}.bands"
        else:
            path, uri = f"{folder}/{name}.bands".lstrip("/"), f"{folder_uri}/{name}.bands"
        found[path] = bundle(uri, parts)
    return dict(sorted(found.items()))


def _are_bands(
    rasters: Mapping[str, uris.Entry], groups: dict[tuple[str, str], dict[str, list[str]]]
) -> bool:
    """Tell band files from the tiles of a grid's row B, which differ in extent or have masks."""
    if any(folded(uris.name(folder)) in ("masks", "labels") for folder, _ in groups):
        return False
    (first, *_), (second, *_), *_ = next(iter(groups.values())).values()
    with open_image(rasters[first]) as one, open_image(rasters[second]) as other:
        if len(one.band_names) > 1 or len(other.band_names) > 1:
            return False
        if one.dataset.transform.is_identity:
            return bool(re.fullmatch(r"(.*_)?B(0\d|1\d|8A)", stem(first)))
        try:
            Warper(other.uri, other.dataset, one.uri, one.dataset, one.dataset)
        except GeosemiError:
            return False
    return True
