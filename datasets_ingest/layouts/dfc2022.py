"""MiniFrance as the Data Fusion Contest of 2022 gave it out, with elevation."""

import re
from collections.abc import Sequence

from datasets_ingest.errors import GeosemiError
from datasets_ingest.layouts.base import Layout, Scene, SourceFiles
from datasets_ingest.layouts.urban_atlas import LEGEND
from datasets_ingest.rasters.sources import ImageSource
from datasets_ingest.schema.file_names import stem
from datasets_ingest.schema.manifest import Split
from datasets_ingest.storage import uris

ELEVATION = "elevation"
_IMAGE = re.compile(r"(?:^|/)(labeled_train|unlabeled_train|val|test)/([^/]+)/BDORTHO/[^/]+$")
_SPLITS: dict[str, Split] = {"labeled_train": "labeled", "unlabeled_train": "unlabeled"}


def _beside(image: str, folder: str, suffix: str) -> str:
    return f"{image.rsplit('/', 2)[0]}/{folder}/{stem(image)}_{suffix}.tif"


def heights_beside(images: Sequence[ImageSource]) -> list[uris.Entry] | None:
    """Find each image's elevation, if the images are in this layout."""
    if any(image.uri.split("/")[-2] != "BDORTHO" for image in images):
        return None
    expected = [_beside(image.uri, "RGEALTI", "RGEALTI") for image in images]
    found = uris.map_requests(uris.find_file, expected)
    for image, uri, file in zip(images, expected, found, strict=True):
        if not file:
            raise GeosemiError(f"{image.uri} has no elevation. It should be {uri}.")
    return [*filter(None, found)]


def _find_scenes(found: SourceFiles) -> list[Scene]:
    scenes = []
    for path, image in found.rasters.items():
        if match := _IMAGE.search(path):
            mask = found.rasters.get(_beside(path, "UrbanAtlas", "UA2012"))
            # The contest's val has no masks, so it can only be mapped.
            split = _SPLITS.get(match[1], "val" if match[1] == "val" and mask else "test")
            scenes.append(Scene(image, mask, split, match[2]))
    return scenes


LAYOUT = Layout(
    matches=lambda found: any(_IMAGE.search(path) for path in found.rasters),
    find_scenes=_find_scenes,
    expected="DFC2022's labeled_train/CITY/BDORTHO/",
    legend=LEGEND,
    unwanted=re.compile("/RGEALTI/"),
)
