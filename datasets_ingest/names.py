"""What a raster's path says: whether it is one, its stem, and a name that is its alone."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

_EXTENSIONS = re.compile(r"(\.(tiff?|jp2|png|jpe?g|img|vrt))+$", re.IGNORECASE)


def is_raster(relative_path: str) -> bool:
    hidden = any(part.startswith((".", "__MACOSX")) for part in relative_path.split("/"))
    return not hidden and bool(_EXTENSIONS.search(relative_path))


def stem(path: str) -> str:
    """The file name without any raster extension: MiniFrance's images end in `.jp2.tif`."""
    return _EXTENSIONS.sub("", path.rpartition("/")[2])


def folded(text: str) -> str:
    """Equal for names that some file system takes as equal."""
    return unicodedata.normalize("NFC", text).casefold()


def unique_names(paths: Sequence[str]) -> list[str]:
    """Each path's stem. Where stems collide, the folders that tell them apart go in front."""
    rivals: dict[str, list[list[str]]] = {}
    for path in paths:
        rivals.setdefault(folded(stem(path)), []).append(path.split("/")[:-1])
    names = []
    taken: Counter[str] = Counter()
    for path in paths:
        others = rivals[folded(stem(path))]
        telling = [part for part in path.split("/")[:-1] if not all(part in o for o in others)]
        name = "_".join([*telling, stem(path)])
        while taken[folded(name)]:
            taken[folded(name)] += 1
            name = f"{name}_{taken[folded(name)]}"
        taken[folded(name)] = 1
        names.append(name)
    return names
