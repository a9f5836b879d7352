"""Tells images from masks by the words in their paths."""

import re
from collections.abc import Collection
from typing import Literal, NamedTuple

from datasets_ingest.schema.file_names import folded, stem, words

# Where an image has several masks, the earliest word wins.
_PLAIN_MASK_WORDS = words("masks mask labels label msk lbl groundtruth annotations annotation")
# These can be a place or a class too, so they count only in files that pair with an image.
_POSSIBLE_MASK_WORDS = words("gt gts truth ann anno annot segmentation seg targets target lc")
MASK_WORDS = (*_PLAIN_MASK_WORDS, *_POSSIBLE_MASK_WORDS)
_IMAGE_WORDS = words("images image imgs img imagery sat aerial ortho rgb inputs input")
_NOT_CLASSES = words("object instance instances color colour colored vis preview")
_ROLE_WORDS = frozenset((*MASK_WORDS, *_IMAGE_WORDS, "ground"))
_URBAN_ATLAS = re.compile(r"(?<=[_-])ua2012$", re.IGNORECASE)
_JPEG = re.compile(r"\.jpe?g$", re.IGNORECASE)

Words = tuple[str, ...]


class File(NamedTuple):
    path: str
    role: Literal["image", "mask"] | None
    marker: str  # the folder, or the word of the name, that gave the role
    folders: Words  # without that one
    rank: tuple[bool, int] = (False, 0)  # of a mask

    @property
    def name(self) -> str:
        return folded(stem(self.path))

    @property
    def is_plain_mask(self) -> bool:
        return self.role == "mask" and self.rank[1] < len(_PLAIN_MASK_WORDS)

    @property
    def is_in_role_folder(self) -> bool:
        return len(self.folders) < self.path.count("/")

    @property
    def name_words(self) -> Words:
        return without_roles(_name_words(self.path))

    @property
    def folder_words(self) -> Words:
        return without_roles([w for folder in self.path.split("/")[:-1] for w in words(folder)])


def without_roles(all_words: Collection[str]) -> Words:
    return tuple(word for word in all_words if word not in _ROLE_WORDS)


def _name_words(path: str) -> Words:
    return words(_URBAN_ATLAS.sub("mask", stem(path)))


def _rank(found: Words) -> tuple[bool, int] | None:
    places = [MASK_WORDS.index(word) for word in found if word in MASK_WORDS]
    return (any(word in _NOT_CLASSES for word in found), min(places)) if places else None


def assign_roles(paths: Collection[str]) -> list[File]:
    """Give each file the role of its innermost telling folder, or else of its name."""
    split = {path: tuple(path.split("/")[:-1]) for path in paths}
    distinct = set(split.values())
    wrappers = {f for f in next(iter(distinct), ()) if all(f in folders for folders in distinct)}
    every = {folder for folders in distinct for folder in folders}
    masks = {f: rank for f in every - wrappers if (rank := _rank(words(f)))}
    images = {f for f in every if folded(f) == "images"}
    images = images or {f for f in every - masks.keys() - wrappers if {*words(f)} & {*_IMAGE_WORDS}}
    photographs = {folded(_JPEG.sub("", path)) for path in paths if _JPEG.search(path)}
    files = []
    for path in paths:
        folders = split[path]
        telling = [i for i, folder in enumerate(folders) if folder in masks or folder in images]
        marker = folders[telling[-1]] if telling else ""
        others = tuple(f for i, f in enumerate(folders) if i not in telling[-1:])
        is_beside_photograph = folded(path).endswith(".png") and folded(path)[:-4] in photographs
        by_name = _rank(_name_words(path)) or ((False, 0) if is_beside_photograph else None)
        if marker in masks:
            own = _rank(words(marker) + tuple(w for w in _name_words(path) if w in _NOT_CLASSES))
            files.append(File(path, "mask", marker, others, own or masks[marker]))
        elif by_name and not (marker and masks):
            files.append(File(path, "mask", MASK_WORDS[by_name[1]], others, by_name))
        else:
            files.append(File(path, "image" if marker else None, marker, others))
    return files
