"""The Christchurch Aerial Semantic Dataset. Its masks' names and colours vary between copies."""

import re

from datasets_ingest.labels.vectors import Files, VectorLabels, VectorSource
from datasets_ingest.layouts.base import Layout, Scene, SourceFiles, add_once
from datasets_ingest.rasters.sources import ImageSource
from datasets_ingest.schema.file_names import stem

_TILE = re.compile(r"1-000\d-000\d")
_MASK_FOLDER = re.compile(r"label|mask|annot|truth|^gts?$", re.IGNORECASE)
_UNLABELLED = re.compile(r"label+ed", re.IGNORECASE)


def _find_scenes(found: SourceFiles) -> list[Scene]:
    images: dict[str, ImageSource] = {}
    masks: dict[str, ImageSource] = {}
    vectors: dict[str, list[Files]] = {}
    for path, entry in found.rasters.items():
        if match := _TILE.search(name := stem(path)):
            folder = _UNLABELLED.sub("", "".join(path.split("/")[-2:-1]))
            is_mask = name != match[0] or _MASK_FOLDER.search(folder)
            add_once(masks if is_mask else images, match[0], entry)
    for path, files in found.vectors.items():
        if match := _TILE.search(path):
            vectors.setdefault(match[0], []).append(files)

    def labels(name: str) -> ImageSource | VectorLabels | None:
        if masks or name not in vectors:  # the shapefiles only repeat the rasters
            return masks.get(name)
        return VectorLabels(tuple(VectorSource(files, False) for files in vectors[name]))

    return [Scene(image, labels(name), "labeled", "") for name, image in images.items()]


LAYOUT = Layout(
    matches=lambda found: any(_TILE.fullmatch(stem(path)) for path in found.rasters),
    find_scenes=_find_scenes,
    expected="CASD's 1-0001-0002.tif",
    caveat="CASD's classes are background, building, vegetation and car. Say which is which "
    "with --classes.",
)
