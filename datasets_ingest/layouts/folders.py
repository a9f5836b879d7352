"""The user's own data: images/ beside masks/, or that pair inside a folder for each split."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from datasets_ingest.errors import GeosemiError
from datasets_ingest.labels.vectors import VECTOR, Files, Polygons, VectorLabels
from datasets_ingest.layouts.base import Layout, Scene, SourceFiles, add_once
from datasets_ingest.rasters.imagery import ImageSource
from datasets_ingest.schema.file_names import SPLIT_FOLDERS, folded, stem
from datasets_ingest.schema.manifest import Split

MASK_SUFFIX = re.compile(r"[_-](mask|label|ua2012)$")

Folders = tuple[str, ...]


class Place(NamedTuple):
    """What an image and its mask have in common."""

    folders: Folders  # without images/ or masks/
    stem: str


def _locate(path: str, masks: str = "masks") -> tuple[str | None, Place]:
    """Tell whether a file is one of the images or masks, and its place."""
    folders = unicodedata.normalize("NFC", path).split("/")[:-1]  # macOS spells accents apart
    roles = [i for i, folder in enumerate(folders) if folded(folder) in ("images", masks)]
    role: str | None
    if roles:
        role = "images" if folded(folders.pop(roles[-1])) == "images" else "masks"
    else:
        role = "images" if _split(tuple(folders)) == "unlabeled" else None
    return role, Place(tuple(folders), folded(stem(path)))


def _split(folders: Folders) -> Split:
    named = [SPLIT_FOLDERS[folded(folder)] for folder in folders if folded(folder) in SPLIT_FOLDERS]
    return named[-1] if named else "labeled"


def _find_scenes(found: SourceFiles) -> list[Scene]:
    has_masks = any(_locate(path)[0] == "masks" for path in (*found.rasters, *found.vectors))
    folder = "masks" if has_masks else "labels"
    located = [(*_locate(path, folder), entry) for path, entry in found.rasters.items()]
    images: dict[Place, ImageSource] = {}
    masks: dict[Place, ImageSource] = {}
    for role, place, entry in located:
        if role == "images":
            add_once(images, place, entry)
    for role, place, entry in located:
        if role == "masks":
            bare = place._replace(stem=MASK_SUFFIX.sub("", place.stem))
            add_once(masks, place if place in images else bare, entry)
    vectors = [(*_locate(path, folder), files) for path, files in found.vectors.items()]
    return scenes_of(images, masks, [(p.folders, f) for role, p, f in vectors if role == "masks"])


def scenes_of(
    images: Mapping[Place, ImageSource],
    masks: Mapping[Place, ImageSource],
    vectors: Sequence[tuple[Folders, Files]],
) -> list[Scene]:
    """Pair images with their labels.

    A vector file that is named like no image labels those in and below its folder.
    """
    labels: dict[Place, ImageSource | VectorLabels] = dict(masks)
    shared = []
    for folders, files in vectors:
        name = folded(stem(VECTOR.sub("", files[0].uri)))
        names = (Place(folders, name), Place(folders, MASK_SUFFIX.sub("", name)))
        if not (place := next((place for place in names if place in images), None)):
            shared.append((folders, Polygons(files, is_shared=True)))
        elif place not in labels:
            labels[place] = VectorLabels((Polygons(files, is_shared=False),))
        elif place not in masks:  # beside a raster, it is what that was made from
            raise GeosemiError(f"{files[0].uri} and {labels[place].uri} label one image. Keep one.")
    for place in images.keys() - labels.keys() if not masks else ():
        if above := tuple(p for folders, p in shared if place.folders[: len(folders)] == folders):
            labels[place] = VectorLabels(above)
    return [
        Scene(
            image,
            labels.get(place),
            _split(place.folders),
            region="/".join(f for f in place.folders if folded(f) not in SPLIT_FOLDERS),
        )
        for place, image in images.items()
    ]


LAYOUT = Layout(
    matches=lambda found: any(_locate(path)[0] == "images" for path in found.rasters),
    find_scenes=_find_scenes,
    expected="images/ beside masks/, optionally under labeled/, unlabeled/, val/ and test/",
)
