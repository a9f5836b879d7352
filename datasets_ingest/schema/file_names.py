"""Rules for file names: which are rasters, their stems, and unique names for outputs."""

import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from itertools import takewhile

from datasets_ingest.storage.uris import Entry

STORE_MARKER = ".geosemi-store"
RUN_MARKER = "geosemi-run.json"
SWEEP_MARKER = "geosemi-sweep.json"
_MARKERS = (STORE_MARKER, RUN_MARKER, SWEEP_MARKER)

# What a run or MLflow has written, where the data is in the same folder.
_OF_A_RUN = ("figures/", "predictions/", "trials/")
_BESIDE = {RUN_MARKER: _OF_A_RUN, SWEEP_MARKER: _OF_A_RUN, "mlflow.db": ("stores/",)}
_HIDDEN = re.compile(r"(^|/)(\.|__MACOSX|mlflow-artifacts/)")
RASTER_EXTENSIONS = (
    "tif",
    "tiff",
    "geotiff",
    "gtif",
    "gtiff",
    "jp2",
    "png",
    "jpg",
    "jpeg",
    "bmp",
    "img",
    "vrt",
    "nc",
    "nc4",
    "zarr",
)
CUBE = re.compile(r"\.(nc4?|zarr)$", re.IGNORECASE)
_WITH_HEADER = ("dat", "bsq", "bil", "bip")  # ENVI's, which are rasters only beside a .hdr
_EXTENSIONS = re.compile(
    rf"(\.({'|'.join([*RASTER_EXTENSIONS, *_WITH_HEADER, 'bands'])}))+$", re.IGNORECASE
)
_NO_EXTENSION = re.compile(r"(^|/)[^./]+$")
_WORD = re.compile(r"[^\W\d_]+|\d+")
_CAMEL_CASE = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})")


def with_folders(files: dict[str, Entry], extension: str) -> dict[str, Entry]:
    """Make one entry of each folder that is one data set, as Zarr's are."""
    inside = re.compile(rf".*?\.{extension}/", re.IGNORECASE)
    found, stamps = {}, dict[tuple[str, str], list[str]]()
    for path, entry in files.items():
        if match := inside.match(entry.uri):
            inner = entry.uri[match.end() - 1 :]
            own = path.removesuffix(inner) if path.endswith(inner) else match[0].split("/")[-2]
            stamps.setdefault((own, match[0][:-1]), []).append(f"{inner} {entry.stamp}")
        else:
            found[path] = entry
    for (path, uri), listed in stamps.items():
        found[path] = Entry(uri, f"{len(listed)}:{zlib.crc32(repr(sorted(listed)).encode())}")
    return found


def find_rasters(files: dict[str, Entry]) -> dict[str, Entry]:
    headers = {path[:-4].lower() for path in files if path.lower().endswith(".hdr")}
    bare = (
        {p: e for p, e in visible(files, _NO_EXTENSION).items() if p.lower() in headers}
        if headers
        else {}
    )
    return bare | {
        path: entry
        for path, entry in visible(with_folders(files, "zarr"), _EXTENSIONS).items()
        if path.lower().rpartition(".")[2] not in _WITH_HEADER
        or {path.lower(), path[:-4].lower()} & headers
    }


def visible(files: dict[str, Entry], kind: re.Pattern[str]) -> dict[str, Entry]:
    """Select files of a kind, except hidden ones and those of stores and runs beside the data."""
    ours: tuple[str, ...] = ()
    for path in files:
        folder = path.removesuffix(marker := path.rpartition("/")[2])
        if marker in _MARKERS and folder:
            ours += (folder,)
        ours += tuple(folder + own for own in _BESIDE.get(marker, ()))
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


@lru_cache(4096)
def words(name: str) -> tuple[str, ...]:
    """Split a name into lower-case words and numbers: JPEGImages_v2 has jpeg, images, v and 2."""
    return tuple(_WORD.findall(folded(_CAMEL_CASE.sub(" ", name))))


def differing_words(names: Sequence[str]) -> tuple[str, list[str]]:
    """Return the words that all names start with, and what is left of each but a common end."""

    def shared(lists: list[list[str]]) -> int:
        return len([*takewhile(lambda column: len(set(column)) == 1, zip(*lists, strict=False))])

    parts = [re.split(r"[ _.-]", name) for name in names]
    start = shared(parts)
    end = shared([part[start:][::-1] for part in parts])
    return "_".join(parts[0][:start]), ["_".join(part[start : len(part) - end]) for part in parts]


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
