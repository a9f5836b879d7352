"""MiniFrance as the Data Fusion Contest of 2022 gave it out, with elevation."""

import re

from datasets_ingest.errors import GeosemiError
from datasets_ingest.layouts.base import Layout, Scene, SourceFiles
from datasets_ingest.layouts.urban_atlas import LEGEND
from datasets_ingest.rasters.band_files import bundle
from datasets_ingest.rasters.imagery import BandFiles, ImageSource
from datasets_ingest.schema.file_names import stem
from datasets_ingest.schema.manifest import Split
from datasets_ingest.storage import uris

ELEVATION = "elevation"
_IMAGE = re.compile(r"(?:^|/)(labeled_train|unlabeled_train|val|test)/([^/]+)/BDORTHO/[^/]+$")
_SPLITS: dict[str, Split] = {"labeled_train": "labeled", "unlabeled_train": "unlabeled"}


def _beside(image: str, folder: str, suffix: str) -> str:
    return f"{image.rsplit('/', 2)[0]}/{folder}/{stem(image)}_{suffix}.tif"


def with_elevation(image: ImageSource, heights: ImageSource | None = None) -> BandFiles:
    expected = _beside(image.uri, "RGEALTI", "RGEALTI")
    heights = heights or uris.find_file(expected)
    if not isinstance(heights, uris.Entry) or not isinstance(image, uris.Entry):
        raise GeosemiError(f"{image.uri} has no elevation. It should be {expected}.")
    return bundle(image.uri, [("", image), (ELEVATION, heights)])


def _find_scenes(found: SourceFiles) -> list[Scene]:
    scenes = []
    for path, image in found.rasters.items():
        if match := _IMAGE.search(path):
            mask = found.rasters.get(_beside(path, "UrbanAtlas", "UA2012"))
            if found.options.elevation:
                image = with_elevation(
                    image, found.rasters.get(_beside(path, "RGEALTI", "RGEALTI"))
                )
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
