"""The user's own data: images/ beside masks/, or that pair inside a folder for each split."""

import re
from typing import NamedTuple

from datasets_ingest.layouts.base import Layout, Rasters, Scene, add_once
from datasets_ingest.manifest import Split
from datasets_ingest.names import folded, stem
from datasets_ingest.uris import Entry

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
_MASK_SUFFIX = re.compile(r"[_-](mask|label|ua2012)$")


class _Place(NamedTuple):
    """What an image and its mask have in common."""

    folders: tuple[str, ...]  # without images/ or masks/
    stem: str


def _locate(path: str) -> tuple[str | None, _Place]:
    """Whether a file is one of the images or masks, and its place."""
    folders = path.split("/")[:-1]
    roles = [i for i, folder in enumerate(folders) if folded(folder) in ("images", "masks")]
    role: str | None
    if roles:
        role = folded(folders.pop(roles[-1]))
    else:
        role = "images" if _split(tuple(folders)) == "unlabeled" else None
    return role, _Place(tuple(folders), folded(stem(path)))


def _split(folders: tuple[str, ...]) -> Split:
    named = [SPLIT_FOLDERS[folded(folder)] for folder in folders if folded(folder) in SPLIT_FOLDERS]
    return named[-1] if named else "labeled"


def _find_scenes(rasters: Rasters) -> list[Scene]:
    located = [(*_locate(path), entry) for path, entry in rasters.items()]
    images: dict[_Place, Entry] = {}
    masks: dict[_Place, Entry] = {}
    for role, place, entry in located:
        if role == "images":
            add_once(images, place, entry)
    for role, place, entry in located:
        if role == "masks":
            bare = place._replace(stem=_MASK_SUFFIX.sub("", place.stem))
            add_once(masks, place if place in images else bare, entry)
    return [
        Scene(
            image,
            masks.get(place),
            _split(place.folders),
            region="/".join(f for f in place.folders if folded(f) not in SPLIT_FOLDERS),
        )
        for place, image in images.items()
    ]


LAYOUT = Layout(
    matches=lambda rasters: any(_locate(path)[0] == "images" for path in rasters),
    find_scenes=_find_scenes,
    expected="images/ beside masks/, optionally under labeled/, unlabeled/, val/ and test/",
)
