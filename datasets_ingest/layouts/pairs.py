"""The user's own data, with each mask beside its image."""

import re

from datasets_ingest.labels.vectors import VECTOR
from datasets_ingest.layouts.base import Layout, Scene, SourceFiles, add_once
from datasets_ingest.layouts.folders import MASK_SUFFIX, Place, scenes_of
from datasets_ingest.rasters.imagery import ImageSource
from datasets_ingest.schema.file_names import folded, stem

_JPEG = re.compile(r"\.jpe?g$", re.IGNORECASE)
_LEAST_SHARE = 0.02  # fewer are strays among folders of classes


def _find_scenes(found: SourceFiles) -> list[Scene]:
    places = {p: Place(tuple(p.split("/")[:-1]), folded(stem(p))) for p in found.rasters}
    photographs = {place for path, place in places.items() if _JPEG.search(path)}
    images: dict[Place, ImageSource] = {}
    masks: dict[Place, ImageSource] = {}
    for path, place in places.items():
        bare = place._replace(stem=MASK_SUFFIX.sub("", place.stem))
        is_mask = bare != place or (place in photographs and path.lower().endswith(".png"))
        add_once(masks if is_mask else images, bare, found.rasters[path])
    vectors = [(tuple(path.split("/")[:-1]), files) for path, files in found.vectors.items()]
    return scenes_of(images, masks, vectors)


def _matches(found: SourceFiles) -> bool:
    stems = [
        (path.rpartition("/")[0], folded(stem(VECTOR.sub("", path))))
        for path in (*found.rasters, *found.vectors)
    ]
    pairs = len(stems) - len({(folder, MASK_SUFFIX.sub("", name)) for folder, name in stems})
    return pairs > _LEAST_SHARE * len(stems)


LAYOUT = Layout(
    matches=_matches,
    find_scenes=_find_scenes,
    expected="a.tif beside a_mask.tif, or a.jpg beside a.png",
)
