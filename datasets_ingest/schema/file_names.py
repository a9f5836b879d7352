"""Rules for file names: which are rasters, their stems, and unique names for outputs."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from datasets_ingest.schema.manifest import Split
from datasets_ingest.storage.uris import Entry

STORE_MARKER = ".geosemi-store"
RUN_MARKER = "geosemi-run.json"
SWEEP_MARKER = "geosemi-sweep.json"
_MARKERS = (STORE_MARKER, RUN_MARKER, SWEEP_MARKER)

SPLIT_FOLDERS: dict[str, Split] = {
    "labeled": "labeled",
    "labelled": "labeled",
    "train": "labeled",
    "unlabeled": "unlabeled",
    "unlabelled": "unlabeled",
    "val": "val",
    "valid": "val",
    "validation": "val",
    "test": "test",
}

_HIDDEN = re.compile(r"(^|/)(\.|__MACOSX)")
_EXTENSIONS = re.compile(r"(\.(tiff?|jp2|png|jpe?g|img|vrt|bands))+$", re.IGNORECASE)


def find_rasters(files: dict[str, Entry]) -> dict[str, Entry]:
    return visible(files, _EXTENSIONS)


def visible(files: dict[str, Entry], kind: re.Pattern[str]) -> dict[str, Entry]:
    """Select files of a kind, except hidden ones and those of stores and runs beside the data."""
    ours = tuple(
        path.removesuffix(marker)
        for path in files
        if (marker := path.rpartition("/")[2]) in _MARKERS and path != marker
    )
    return {
        path: entry
        for path, entry in files.items()
        if kind.search(path) and not _HIDDEN.search(path) and not path.startswith(ours)
    }


def stem(path: str) -> str:
    """Return the file name without any raster extension: MiniFrance's images end in `.jp2.tif`."""
    return _EXTENSIONS.sub("", path.rpartition("/")[2])


def folded(text: str) -> str:
    """Normalise case and accents, as some file systems do when they compare names."""
    return unicodedata.normalize("NFC", text).casefold()


def unique_names(paths: Sequence[str]) -> list[str]:
    """Return each path's stem.

    Where stems collide, the folders that tell them apart go in front.
    """
    common: dict[str, set[str]] = {}
    for path in paths:
        folders = set(path.split("/")[:-1])
        common[folded(stem(path))] = common.get(folded(stem(path)), folders) & folders
    names = []
    taken: Counter[str] = Counter()
    for path in paths:
        telling = [part for part in path.split("/")[:-1] if part not in common[folded(stem(path))]]
        name = "_".join([*telling, stem(path)])
        while taken[folded(name)]:
            taken[folded(name)] += 1
            name = f"{name}_{taken[folded(name)]}"
        taken[folded(name)] = 1
        names.append(name)
    return names
